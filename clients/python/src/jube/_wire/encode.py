"""Builds the frame of a request, and the parts of a transaction."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from struct import Struct
from typing import Any, TypeAlias

from .._layout import LockKeys, QueueKeys
from .._model import Value
from .._ranges import KeyRange
from .results import BYTES, CODES, INT, STRING, Pick
from .schema import IDENTIFIER, NAMES, PREFIX_BYTES
from .templates import ONLY_ELEMENT, Template, string, vector

# The length and the root's link and identifier, padded: a size-prefixed buffer is aligned from its start.
_frame_head = Struct("<II4s4x").pack
_ROOT_LINK = 12
_MESSAGES = {body: Template("Message", "id body", body_type=body).pack for body in NAMES["Body"]}
FRAME_OVERHEAD = len(_frame_head(0, 0, b"") + _MESSAGES["TxnRequest"](0)) - PREFIX_BYTES
"""What a frame's length counts besides its body."""


def frame_head(request_id: int, name: str, body: bytes) -> bytes:
    """What goes before `body`."""
    return _frame_head(FRAME_OVERHEAD + len(body), _ROOT_LINK, IDENTIFIER) + _MESSAGES[name](request_id)


class Action:
    """A kind of operation: how it is written, and how its result is read."""

    __slots__ = ("code", "name", "pack", "pick", "reads", "writes")

    def __init__(
        self,
        name: str,
        fields: str,
        pick: Pick,
        writes: bool = False,
        reads: bool = False,
        **constants: int | str,
    ) -> None:
        """The first of `fields` is the key or range."""
        self.name, self.pick, self.writes, self.reads = name, pick, writes, reads
        self.code = CODES.get(pick, b"?")[0]
        self.pack = Template(
            name, fields, Template("Op", "action", action_type=name).pack(), **constants
        ).pack


Op: TypeAlias = tuple[Action, bytes | KeyRange | LockKeys, tuple[Any, ...], bytes]
"""What to do and to what, the action's other scalars, and the piece that it links to."""

_STRING_VALUE = Template("StringValue", "text").pack()
_BYTES_VALUE = Template("BytesValue", "data").pack()
_int_value = Template("IntValue", "value").pack


def value_piece(value: Value) -> tuple[int, bytes]:
    """With its number in the union `Value`."""
    if isinstance(value, bytes):
        return BYTES, _BYTES_VALUE + string(value)
    if isinstance(value, str):
        return STRING, _STRING_VALUE + string(value.encode())
    return INT, _int_value(value)


_key_entry = Template("KeyEntry", "id mode key").pack
_ONLY_KEY = [vector([_key_entry(0, writes)]) for writes in (False, True)]
_NO_KEYS = vector([])
_RANGE_ENTRY = Template("RangeEntry", "id mode start end")


def parts(ops: Sequence[Op]) -> tuple[bytes, bytes, bytes]:
    """A transaction's keys, operations and ranges, as vectors. Without ranges the last is empty."""
    if len(ops) == 1:
        action, target, scalars, linked = ops[0]
        if isinstance(target, bytes):
            return (
                _ONLY_KEY[action.writes] + string(target),
                ONLY_ELEMENT + action.pack(0, *scalars) + linked,
                b"",
            )
        if isinstance(target, KeyRange):
            return (
                _NO_KEYS,
                ONLY_ELEMENT + action.pack(0, *scalars) + linked,
                ONLY_ELEMENT + _range_entry(0, target, action.writes),
            )
    ids: dict[bytes, int] = {}
    written = set()
    ranges: list[tuple[KeyRange, bool]] = []
    queues: dict[KeyRange, int] = {}
    actions = []
    for action, target, scalars, linked in ops:
        if isinstance(target, bytes):
            entry = ids.setdefault(target, len(ids))
            if action.writes:
                written.add(entry)
        elif isinstance(target, LockKeys):
            entry, counter = (ids.setdefault(key, len(ids)) for key in target)
            written |= {entry, counter}
            scalars = (counter, *scalars)
        else:
            entry = queues.setdefault(target, len(ranges)) if type(target) is QueueKeys else len(ranges)
            if entry == len(ranges):
                ranges.append((target, action.writes))
            elif action.writes:
                ranges[entry] = target, True
        actions.append(action.pack(entry, *scalars) + linked)
    keys = [_key_entry(entry, entry in written) + string(key) for key, entry in ids.items()]
    entries = [_range_entry(entry, *use) for entry, use in enumerate(ranges)]
    return vector(keys), vector(actions), vector(entries) if entries else b""


@lru_cache(maxsize=64)
def _range_entry(entry: int, keys: KeyRange, writes: bool) -> bytes:
    return _RANGE_ENTRY.build([entry, writes], [string(keys.start), string(keys.end)])


def read_parts(action: Action, keys: list[bytes], lengths: list[int]) -> tuple[bytes, bytes, bytes]:
    """As `parts`, and quicker, for the same read of each key. Keys of about one length get equal room."""
    count, distinct = len(keys), set(lengths)
    longest = max(distinct)
    if count > _MOST_IN_ROWS or longest > 2 * min(distinct) + 32:
        entries = [_key_entry(entry, False) + string(key) for entry, key in enumerate(keys)]
        return vector(entries), vector(list(map(action.pack, range(count)))), b""
    pack, blank, ops = _rows(action, count, (longest + 4) // 8 * 8 + 4)
    fields = blank.copy()
    fields[2::3], fields[3::3] = lengths, keys
    return pack(*fields), ops, b""


_MOST_IN_ROWS = 1024


@lru_cache(maxsize=32)
def _rows(action: Action, count: int, room: int) -> tuple[Callable[..., bytes], list[Any], bytes]:
    """What packs the vector of keys, its arguments less each key and its length, and the operations."""
    entries = [_key_entry(entry, False) for entry in range(count)]
    row = Struct(f"<{len(entries[0])}sI{room}s")
    links = vector([bytes(row.size)] * count)[: -count * row.size]
    blank = [links, *(field for entry in entries for field in (entry, 0, b""))]
    layout = Struct(f"<{len(links)}s{row.format[1:] * count}")
    return layout.pack, blank, vector(list(map(action.pack, range(count))))


@cache
def _txn_template(ranges: bool, snapshot: bool, token: bool) -> Template:
    links = "ops keys" + " ranges" * ranges + " snapshot" * snapshot + " token" * token
    return Template("TxnRequest", f"durability resent sequence view {links}")


def txn_body(
    vectors: tuple[bytes, bytes, bytes],
    durable: bool,
    snapshot: bytes | None,
    view: int,
    token: bytes | None,
    sequence: int,
    resent: bool,
) -> bytes:
    keys, ops, ranges = vectors
    template = _txn_template(bool(ranges), snapshot is not None, token is not None)
    pieces = [ops, keys]
    if ranges:
        pieces.append(ranges)
    if snapshot is not None:
        pieces.append(string(snapshot))
    if token is not None:
        pieces.append(string(token))
    return template.build((not durable, resent, sequence, view), pieces)


@cache
def one_read_head(action: Action) -> bytes:
    """With a key's `string` appended, the body of a durable transaction that does this alone."""
    vectors = _ONLY_KEY[False], vector([action.pack(0)]), b""
    return txn_body(vectors, True, None, 0, None, 0, False)


_wait = Template("WaitRequest", "wait_ms waited_ms more txn").pack


def wait_body(txn: bytes, wait_ms: int, waited_ms: int, more: bool) -> bytes:
    return _wait(wait_ms, waited_ms, more) + txn
