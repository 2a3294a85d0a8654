"""Reads the values of many Gets at once.

A server lays out nearly all such results in a few ways. The first of each kind is read the long way, and
leaves a stencil: where its tables, links and value lie. A result with the same vtables, links and type in
those places would be read the same way, so one `unpack` does for it. Results that are also of one size are
checked by columns, and one `unpack` does for them all.
"""

from array import array
from collections.abc import Callable
from functools import lru_cache
from struct import Struct
from typing import Any, NamedTuple

from .._model import Value
from .frame import i32, malformed, slots, u32
from .results import BYTES, INT, STRING, TxnResponse, value

MAX_STENCILS = 8
ODD_RESULTS = 6
"""A builder puts each new vtable beside its first table, so about this many results are like no other."""
MOST_IN_COLUMNS = 1024


class _Stencil(NamedTuple):
    unpack: Callable[[bytes, int], tuple[Any, ...]]
    """Gives each table's distance from its vtable and its link on, and then the integer or the length."""
    marks: tuple[Any, ...]
    kind: int
    size: int
    """From the result to the end of what `unpack` reads, where any text or bytes start."""
    spans: tuple[tuple[int, int], ...]
    """Where each thing that `unpack` gives starts and ends, from the result."""


def values(reply: TxnResponse) -> list[Value | None]:
    # The last result comes first in the frame.
    links = reply.results[::-1]
    stencils: list[_Stencil] = []
    found = _one_by_one(reply, links[:1], stencils)
    if stencils and ODD_RESULTS + 2 < len(links) <= MOST_IN_COLUMNS:
        found = _by_columns(reply, links[:-ODD_RESULTS], stencils[0]) or found
    found += _one_by_one(reply, links[len(found) : -ODD_RESULTS], stencils)
    found += [value(reply, link + u32(reply.data, link)[0], None) for link in links[len(found) :]]
    found.reverse()
    return found


def _one_by_one(reply: TxnResponse, links: range, stencils: list[_Stencil]) -> list[Value | None]:
    data = reply.data
    length, budget = len(data), reply.budget
    empty = None  # The vtable of a result without a record.
    found: list[Value | None] = []
    for at in links:
        at += u32(data, at)[0]
        for unpack, marks, kind, size, _ in stencils:
            if (start := at + size) > length:
                continue
            result, to_record, record, to_value, table, to_content, last = unpack(data, at)
            if (at - result, to_record, at - record, to_value, at - table, to_content) != marks:
                if at - result != empty:
                    continue
                found.append(None)
            elif kind == INT:
                found.append(last)
            elif (end := start + last) > length or (budget := budget - last) < 0:
                raise malformed()
            else:
                found.append(data[start:end] if kind == BYTES else data[start:end].decode())
            break
        else:
            found.append(value(reply, at, None))
            if found[-1] is None:
                empty = at - i32(data, at)[0]
            elif found[-1] and len(stencils) < MAX_STENCILS and (stencil := _trace(data, at)):
                stencils.append(stencil)
    return found


def _by_columns(reply: TxnResponse, links: range, stencil: _Stencil) -> list[Value | None] | None:
    """All of these results, if each is like the first, which left `stencil`, and lies one stride on."""
    data, count = reply.data, len(links)
    first, second = (link + u32(data, link)[0] for link in links[:2])
    stride = second - first
    *structure, last = stencil.spans
    if stencil.kind == INT:
        start, width = last[0], 8
    else:
        start, width = last[1], u32(data, first + last[0])[0]
        structure.append(last)
    end = first + (count - 1) * stride + start + width
    if (links[0] | first | stride) & 3 or stride < start + width or end > len(data):
        return None

    words = array("i", data[: len(data) & ~3])
    top = links[0] // 4
    if words[top : top - count : -1] != _series(words[top], stride + 4, count):
        return None
    for place, (begin, stop) in enumerate(structure):
        # A table's distance from its vtable grows with its place. All else stays the same.
        step = stride if place in (0, 2, 4) else 0
        if step and begin & 3:
            return None
        for word in range((first + begin) // 4, (first + stop + 3) // 4):
            if words[word :: stride // 4][:count] != _series(words[word], step, count):
                return None
    found = _column("q" if stencil.kind == INT else f"{width}s", stride - width, count)(data, first + start)
    return list(map(bytes.decode, found) if stencil.kind == STRING else found)


@lru_cache(maxsize=256)
def _series(first: int, step: int, count: int) -> "array[int] | None":
    try:
        return array("i", range(first, first + step * count, step)) if step else array("i", [first]) * count
    except OverflowError:
        return None


@lru_cache(maxsize=32)
def _column(code: str, gap: int, count: int) -> Callable[[bytes, int], tuple[Any, ...]]:
    return Struct("<" + f"{gap}x".join([code] * count)).unpack_from


def _trace(data: bytes, result: int) -> _Stencil | None:
    """For a result that has been read, and holds a value."""
    to_record = result + slots(data, result)[0]
    record = to_record + u32(data, to_record)[0]
    at = slots(data, record)
    tag, to_value = record + at[1], record + at[2]
    table = to_value + u32(data, to_value)[0]
    field = table + slots(data, table)[0]
    content = None if data[tag] == INT else field + u32(data, field)[0] - result
    layout = _layout(
        to_record - result,
        record - result,
        tag - result,
        to_value - result,
        table - result,
        field - result,
        content,
    )
    if layout is None:
        return None
    unpack, spans = layout
    seen = unpack(data, result)
    marks = (result - seen[0], seen[1], result - seen[2], seen[3], result - seen[4], seen[5])
    return _Stencil(unpack, marks, data[tag], spans[-1][1], spans)


@lru_cache(maxsize=64)
def _layout(
    to_record: int, record: int, tag: int, to_value: int, table: int, field: int, content: int | None
) -> tuple[Callable[[bytes, int], tuple[Any, ...]], tuple[tuple[int, int], ...]] | None:
    """None if the parts do not follow one another."""
    union = min(tag, to_value)
    union_bytes = max(tag + 1, to_value + 4) - union
    parts = [
        (0, 4, "i"),
        (to_record, 4, "I"),
        (record, 4, "i"),
        (union, union_bytes, f"{union_bytes}s"),
        (table, 4, "i"),
    ]
    parts += [(field, 0, "0s"), (field, 8, "q")] if content is None else [(field, 4, "I"), (content, 4, "I")]
    layout, end = "<", 0
    for place, width, code in parts:
        if place < end:
            return None
        layout, end = f"{layout}{place - end}x{code}", place + width
    return Struct(layout).unpack_from, tuple((place, place + width) for place, width, _ in parts)
