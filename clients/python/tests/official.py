"""The official FlatBuffers compiler and runtime, with messages as dicts."""

import random
import re
import struct
import subprocess
import sys
from pathlib import Path

import flatbuffers

from jube._wire.schema import FIELDS, NAMES

SCHEMA = Path(__file__).parents[3] / "schemas/wire.fbs"


class Official:
    def __init__(self, folder):
        flatc = Path(sys.executable).with_name("flatc")
        subprocess.run(
            [flatc, "--python", "--gen-onefile", "--gen-object-api", "-o", folder, SCHEMA], check=True
        )
        self.wire = {}
        exec((folder / "wire_generated.py").read_text(), self.wire)

    def write(self, body_type, body, *, id=1, force_defaults=False):
        """A reply, without its length. Fields that `body` leaves out have their defaults."""
        message = {"id": id, "body_type": self.number("Body", body_type), "body": body}
        builder = flatbuffers.Builder()
        builder.ForceDefaults(force_defaults)
        builder.Finish(self._object("Message", message).Pack(builder), b"JUBE")
        return bytes(builder.Output())

    def read(self, frame):
        """A frame with its length, with every field that flatc knows."""
        assert (int.from_bytes(frame[:4], "little"), frame[8:12]) == (len(frame) - 4, b"JUBE")
        message = self.wire["MessageT"].InitFromObj(self.wire["Message"].GetRootAs(frame, 4))
        return self._plain("Message", message)

    def filled(self, table, fields):
        """`fields` with the defaults of the rest."""
        return self._plain(table, self._object(table, fields))

    def number(self, kind, member):
        return getattr(self.wire[kind], member)

    def _object(self, table, fields):
        made = self.wire[f"{table}T"]()
        for name, kind, *_ in FIELDS[table]:
            if fields.get(name) is not None:
                attribute = re.sub("_(.)", lambda letter: letter[1].upper(), name)
                assert hasattr(made, attribute)
                if f"{name}_type" in fields:
                    kind = NAMES[kind][fields[f"{name}_type"]]
                setattr(made, attribute, self._content(kind, fields[name]))
        return made

    def _content(self, kind, content):
        if isinstance(content, list):
            return [self._content(kind[1:-1], element) for element in content]
        return self._object(kind, content) if isinstance(content, dict) else content

    def _plain(self, kind, content):
        if kind == "[ubyte]":
            return None if content is None else bytes(content)
        if kind[0] == "[":
            return [self._plain(kind[1:-1], element) for element in content or []]
        if isinstance(content, bytes):
            return content.decode()
        if not hasattr(content, "Pack"):
            return content
        kinds = {field.name: field.type for field in FIELDS[type(content).__name__[:-1]]}
        fields = {re.sub("(?=[A-Z])", "_", name).lower(): field for name, field in vars(content).items()}
        return {name: self._plain(kinds[name], field) for name, field in fields.items()}


class Dice(random.Random):
    def text(self, longest=20):
        return "".join(self.choices("ab/\0é€🙂", k=self.randint(0, longest)))

    def blob(self):
        return self.randbytes(self.choice([self.randrange(20), self.randrange(300)]))

    def scalar(self, code):
        if code in "?d":
            return self.random() < 0.5 if code == "?" else self.random()
        bits = 8 * struct.calcsize(code)
        least = -(1 << bits - 1) if code.islower() else 0
        return self.choice([0, 1, least, least + (1 << bits) - 1, least + self.getrandbits(bits)])

    def value(self):
        return self.choice([self.text, self.blob, lambda: self.scalar("q")])()

    def table(self, name):
        """Any table of that name, with some of its fields."""
        fields = {}
        for field, kind, code, _ in FIELDS[name]:
            if f"{field}_type" in fields:
                fields[f"{field}_type"] = self.randrange(1, len(NAMES[kind]))
                fields[field] = self.table(NAMES[kind][fields[f"{field}_type"]])
            elif self.random() < 0.75 and (code or kind not in NAMES):
                fields[field] = self.scalar(code) if code else self._linked(kind)
        return fields

    def _linked(self, kind):
        if kind in ("string", "[ubyte]"):
            return self.text() if kind == "string" else self.blob()
        if kind[0] == "[":
            return [self._linked(kind[1:-1]) for _ in range(self.randrange(4))]
        return self.table(kind)
