"""Finds the way about a FlatBuffer that nobody has verified.

Bad bytes can only raise one of `MALFORMED`. Links can make a small frame stand for a vast message, so all
that is taken out of a frame is charged to a budget that follows its size.
"""

from collections.abc import Callable
from struct import Struct, error, unpack_from
from typing import Any

from ..errors import BadFrame, Unsupported
from .schema import FIELDS, member

MALFORMED = (error, IndexError, ValueError)

u32 = Struct("<I").unpack_from
i32 = Struct("<i").unpack_from
u64 = Struct("<Q").unpack_from
i64 = Struct("<q").unpack_from

_SLOTS = 8
_ABSENT = (0,) * _SLOTS
_VTABLES: list[Callable[[bytes, int], tuple[int, ...]]] = [
    Struct(f"<4x{min(max(size // 2 - 2, 0), _SLOTS)}H").unpack_from for size in range(256)
]


def slots(data: bytes, table: int) -> tuple[int, ...]:
    """How far into a small table its first eight fields lie, in the schema's order; 0 for the absent."""
    vtable = table - i32(data, table)[0]
    size: int = data[vtable]
    return _VTABLES[size](data, vtable) + _ABSENT


def malformed() -> BadFrame:
    return BadFrame("the server's reply is malformed")


def unknown(what: str, number: int) -> Unsupported:
    return Unsupported(f"the server sent {what} of type {number}; upgrade this client to read it")


class Frame:
    """The methods take the place of a link, and follow it."""

    __slots__ = ("budget", "data")

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.budget = 4 * len(data)

    def string(self, link: int) -> bytes:
        data = self.data
        start = link + u32(data, link)[0] + 4
        length = u32(data, start - 4)[0]
        self.budget -= length
        if self.budget < 0 or start + length > len(data):
            raise malformed()
        return data[start : start + length]

    def elements(self, link: int) -> range:
        """The places of the links in a vector of tables or strings."""
        start = link + u32(self.data, link)[0] + 4
        length = 4 * u32(self.data, start - 4)[0]
        self.budget -= 2 * length
        if self.budget < 0:
            raise malformed()
        return range(start, start + length, 4)

    def table(self, name: str, link: int) -> dict[str, Any]:
        """Any table, as a dict with the schema's field names, and so on down."""
        data = self.data
        table = link + u32(data, link)[0]
        vtable = table - i32(data, table)[0]
        count = min(max(unpack_from("<H", data, vtable)[0] // 2 - 2, 0), len(FIELDS[name]))
        offsets = iter(unpack_from(f"<4x{count}H", data, vtable))
        content: dict[str, Any] = {}
        for field, kind, code, default in FIELDS[name]:
            if not (offset := next(offsets, 0)):
                content[field] = _absent(kind, code, default)
            elif code:
                content[field] = unpack_from(f"<{code}", data, table + offset)[0]
            elif (tag := content.get(f"{field}_type")) is not None:
                known = tag and member(kind, tag)
                content[field] = self.table(known, table + offset) if known else None
            else:
                content[field] = self._linked(kind, table + offset)
        return content

    def _linked(self, kind: str, link: int) -> Any:
        if kind == "string":
            return self.string(link).decode()
        if kind == "[ubyte]":
            return self.string(link)
        if kind[0] == "[":
            return [self._linked(kind[1:-1], element) for element in self.elements(link)]
        return self.table(kind, link)


def _absent(kind: str, code: str | None, default: int | None) -> Any:
    if code is None or default is None:
        return [] if kind[0] == "[" and kind != "[ubyte]" else None
    return bool(default) if code == "?" else float(default) if code == "d" else default
