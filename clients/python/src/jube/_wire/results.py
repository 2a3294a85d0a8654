"""Reads a transaction's results straight from the frame, each only as far as its operation needs.

A slot's number is its field's place in the schema, where fields are only ever added at the end.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from .._model import JobRow, Page, Record, Value, time_to_live
from .frame import Frame, i64, malformed, slots, u32, u64, unknown
from .schema import number

STRING, BYTES, INT = (number("Value", name) for name in ("StringValue", "BytesValue", "IntValue"))


Head: TypeAlias = tuple[int, int, int, bool, int]


class TxnResponse(Frame):
    __slots__ = ("count", "first_link", "replayed", "revision", "waited_ms")

    def __init__(self, data: bytes, head: Head) -> None:
        self.data = data
        self.budget = 4 * len(data)
        self.revision, self.first_link, self.count, self.replayed, self.waited_ms = head


def read_head(data: bytes, table: int) -> Head:
    at = slots(data, table)
    links = Frame(data).elements(table + at[1]) if at[1] else range(0)
    revision, waited_ms = at[0] and u64(data, table + at[0])[0], at[3] and u64(data, table + at[3])[0]
    return revision, links.start, len(links), bool(at[2] and data[table + at[2]]), waited_ms


Pick: TypeAlias = Callable[[TxnResponse, int, Any], Any]
"""Makes the caller's result out of an `OpResult`, given its place and the operation's key or range."""


def nothing(reply: TxnResponse, result: int, target: object) -> None:
    return None


def revision(reply: TxnResponse, result: int, target: object) -> int:
    return reply.revision


def found(reply: TxnResponse, result: int, target: object) -> bool:
    return slots(reply.data, result)[0] > 0


def value(reply: TxnResponse, result: int, target: object) -> Value | None:
    data = reply.data
    if not (slot := slots(data, result)[0]):
        return None
    table = result + slot + u32(data, result + slot)[0]
    return _value(reply, table, slots(data, table))


def record(reply: TxnResponse, result: int, key: bytes) -> Record | None:
    slot = slots(reply.data, result)[0]
    return read_record(reply, result + slot, key.decode()) if slot else None


def seconds_left(reply: TxnResponse, result: int, key: bytes) -> int:
    return time_to_live(record(reply, result, key))


def count(reply: TxnResponse, result: int, target: object) -> int:
    slot = slots(reply.data, result)[1]
    return slot and u64(reply.data, result + slot)[0]


def applied(reply: TxnResponse, result: int, target: object) -> bool:
    return count(reply, result, target) > 0


def total(reply: TxnResponse, result: int, target: object) -> int:
    slot = slots(reply.data, result)[2]
    return slot and i64(reply.data, result + slot)[0]


def page(reply: TxnResponse, result: int, target: object) -> Page:
    rows, more = _rows(reply, result)
    records = [read_record(reply, link, None) for link in rows]
    return Page([record.key for record in records], records, more)


def page_of_keys(reply: TxnResponse, result: int, target: object) -> Page:
    data = reply.data
    rows, more = _rows(reply, result)
    tables = [link + u32(data, link)[0] for link in rows]
    return Page([_key(reply, table, slots(data, table)) for table in tables], [], more)


def jobs(reply: TxnResponse, result: int, target: object) -> list[JobRow]:
    data = reply.data
    slot = slots(data, result)[5]
    rows = []
    for link in reply.elements(result + slot) if slot else ():
        job = link + u32(data, link)[0]
        at = slots(data, job)
        id, attempts = at[0] and u64(data, job + at[0])[0], at[3] and u32(data, job + at[3])[0]
        rows.append((id, _value(reply, job, at), attempts, at[4] and u64(data, job + at[4])[0]))
    return rows


def listing(reply: TxnResponse, result: int, target: object) -> tuple[list[JobRow], dict[str, int], int]:
    """A page's jobs and counts and, if more follow, its last id."""
    at = slots(reply.data, result)
    if not at[6]:
        raise malformed()
    last = total(reply, result, target) if at[4] and reply.data[result + at[4]] else 0
    return jobs(reply, result, target), reply.table("JobCounts", result + at[6]), last


CODES: dict[Pick, bytes] = {value: b"v", count: b"c", total: b"t", jobs: b"j", revision: b"r", nothing: b"n"}
"""The picks that the C extension has too, and what it calls them."""


def _rows(reply: TxnResponse, result: int) -> tuple[range, bool]:
    at = slots(reply.data, result)
    rows = reply.elements(result + at[3]) if at[3] else range(0)
    return rows, bool(rows and at[4] and reply.data[result + at[4]])


def read_record(frame: Frame, link: int, key: str | None) -> Record:
    """Without a key, it is one that carries its own."""
    data = frame.data
    table = link + u32(data, link)[0]
    at = slots(data, table)
    return Record(
        _key(frame, table, at) if key is None else key,
        _value(frame, table, at),
        at[3] and u64(data, table + at[3])[0],
        (at[4] and u64(data, table + at[4])[0]) or None,
        at[5] and u32(data, table + at[5])[0],
    )


def _key(frame: Frame, record: int, at: tuple[int, ...]) -> str:
    if not at[0]:
        raise malformed()
    return frame.string(record + at[0]).decode()


def _value(frame: Frame, record: int, at: tuple[int, ...]) -> Value:
    """Of a record or a job, which have it in the same slots."""
    data = frame.data
    if not (at[1] and at[2]):
        raise malformed()
    kind = data[record + at[1]]
    table = record + at[2] + u32(data, record + at[2])[0]
    slot = slots(data, table)[0]
    if kind == INT:
        return slot and int(i64(data, table + slot)[0])
    if kind != STRING and kind != BYTES:
        raise unknown("a value", kind)
    if not slot:
        raise malformed()
    content = frame.string(table + slot)
    return content if kind == BYTES else content.decode()
