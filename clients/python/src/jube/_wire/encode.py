"""Builds the frame of a request, which is described in the schema's own names."""

from typing import Any, NamedTuple

import flatbuffers

from ..errors import TooLarge
from . import generated as wire

IDENTIFIER = b"JUBE"
PREFIX_BYTES = 4

_GENERATED = vars(wire)
_UNIONS = {"Body": wire.Body, "Action": wire.Action, "Value": wire.Value}


class Table(NamedTuple):
    name: str
    fields: dict[str, Any]
    """Each is a number, bytes, a Table in a union, a list of Tables, or None to leave it out."""


def encode(request_id: int, body: Table, frame_limit: int) -> bytearray:
    builder = flatbuffers.Builder(256)
    try:
        builder.FinishSizePrefixed(
            _build(builder, Table("Message", {"Id": request_id, "Body": body})), IDENTIFIER
        )
        if builder.Offset() - PREFIX_BYTES <= frame_limit:
            frame: bytearray = builder.Output()
            return frame
    except flatbuffers.builder.BuilderSizeError:
        pass
    raise TooLarge(f"the request is over the server's frame limit of {frame_limit} bytes; split it")


def _build(builder: flatbuffers.Builder, table: Table) -> Any:
    slots = []
    for field, content in table.fields.items():
        if isinstance(content, bytes):
            content = builder.CreateString(content)
        elif isinstance(content, Table):
            slots.append((f"{field}Type", getattr(_UNIONS[field], content.name)))
            content = _build(builder, content)
        elif isinstance(content, list):
            offsets = [_build(builder, element) for element in content]
            _GENERATED[f"{table.name}Start{field}Vector"](builder, len(offsets))
            for offset in reversed(offsets):
                builder.PrependUOffsetTRelative(offset)
            content = builder.EndVector()
        if content is not None:
            slots.append((field, content))
    _GENERATED[f"{table.name}Start"](builder)
    for field, content in slots:
        _GENERATED[f"{table.name}Add{field}"](builder, content)
    return _GENERATED[f"{table.name}End"](builder)
