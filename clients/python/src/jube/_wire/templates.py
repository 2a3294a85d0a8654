"""FlatBuffers, written front to back out of pieces that `struct` packs.

A piece is a string, a vector or a table, followed by all that it links to. It starts with itself, is a
multiple of eight bytes long and refers to nothing outside, so pieces can be joined in any order. A table
carries its vtable in its own padding.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from operator import add
from struct import Struct, calcsize, pack
from typing import Any, NamedTuple

from .schema import FIELDS, number

_length = Struct("<I").pack
_two_links = Struct("<3I4x").pack
_STRING_ENDS = [bytes(8 - (4 + length) % 8) for length in range(8)]
ONLY_ELEMENT = pack("<II", 1, 4)
"""With a piece after it, a vector of one."""


def string(content: bytes) -> bytes:
    """Also a [ubyte], which is laid out alike."""
    length = len(content)
    return b"".join((_length(length), content, _STRING_ENDS[length & 7]))


def vector(pieces: Sequence[bytes]) -> bytes:
    count = len(pieces)
    if count == 1:
        return ONLY_ELEMENT + pieces[0]
    if count == 2:
        return b"".join((_two_links(2, 12, 8 + len(pieces[0])), *pieces))
    padding = 0 if count & 1 else 4
    # A link counts from its own place, which is four bytes on from the last one's.
    links = list(accumulate([len(piece) - 4 for piece in pieces], initial=4 * count + padding))
    links.pop()
    return b"".join([pack(f"<I{count}I{padding}x", count, *links), *pieces])


class Template:
    """A table with just these fields: `constants`, where members may go by name, and `variables`.

    `pack` takes the scalars among the variables, in order. Its result is a piece once the one piece that it
    links to, if any, is appended. With more links than one, use `build`. `before` must itself be the start of
    a piece that lacks only this table.
    """

    def __init__(self, table: str, variables: str = "", before: bytes = b"", **constants: int | str) -> None:
        fields = {field.name: field for field in FIELDS[table]}
        scalars = [name for name in variables.split() if fields[name].code]
        links = [name for name in variables.split() if not fields[name].code]
        fixed = [*constants, *links[:1]]
        used = max((list(fields).index(name) + 1 for name in fixed + scalars + links), default=0)

        places, codes, size = {}, [], 8 + 2 * used
        for name in fixed + scalars + links[1:]:
            code = fields[name].code or "I"
            padding = -size % calcsize(code)
            places[name] = size + padding
            codes.append(f"{padding}x{code}")
            size += padding + calcsize(code)
        padding = -size % 8
        size += padding

        first_link, *self._links = [size - places[name] for name in links] or [0]
        head = pack(
            f"<i{2 + used}H{''.join(codes[: len(fixed)])}",
            -4,
            4 + 2 * used,
            size,
            *[places.get(name, 0) for name in list(fields)[:used]],
            *[number(fields[name].type, it) if isinstance(it, str) else it for name, it in constants.items()],
            *[first_link][: len(links)],
        )
        layout = Struct(f"<{len(before + head)}s{''.join(codes[len(fixed) :])}{padding}x")
        self.pack: Callable[..., bytes] = partial(layout.pack, before + head)

    def build(self, scalars: Sequence[Any], pieces: Sequence[bytes]) -> bytes:
        """Takes a piece for each link, in order."""
        links = map(add, self._links, accumulate(map(len, pieces)))
        return b"".join((self.pack(*scalars, *links), *pieces))


class Table(NamedTuple):
    """Any table, by the schema's names. Where speed matters, keep a `Template` instead."""

    name: str
    fields: dict[str, Any]
    """Each is a number, bytes, a Table in a union, or None to leave it out."""

    def piece(self) -> bytes:
        scalars, pieces = {}, {}
        for name, content in self.fields.items():
            if isinstance(content, bytes):
                pieces[name] = string(content)
            elif isinstance(content, Table):
                union = next(field.type for field in FIELDS[self.name] if field.name == name)
                scalars[f"{name}_type"], pieces[name] = number(union, content.name), content.piece()
            elif content is not None:
                scalars[name] = content
        return _template(self.name, " ".join([*scalars, *pieces])).build(
            [*scalars.values()], [*pieces.values()]
        )


_template = lru_cache(maxsize=256)(Template)
