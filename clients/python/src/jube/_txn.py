"""The builder of a transaction. It makes the key table, so that no caller sees an id."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

from xxhash import xxh64_intdigest

from ._arguments import (
    INT64,
    UINT32,
    UINT64,
    Duration,
    integer,
    key_bytes,
    snapshot_name,
    stored_value,
    ttl_ms,
)
from ._model import Reply, Value
from ._ranges import KeyRange
from ._wire import generated as wire
from ._wire.decode import OpResult, TxnResponse
from ._wire.encode import Table

_WRITES = frozenset({"Set", "Del", "Add", "Expire", "DelRange"})
_READS = frozenset({"Get", "Scan"})
_TYPES = {str: wire.ValueType.String, bytes: wire.ValueType.Bytes, int: wire.ValueType.Int64}


class Op(NamedTuple):
    target: bytes | KeyRange
    action: str
    """The name of its table in the schema."""
    fields: dict[str, Any]
    pick: Callable[[OpResult], Any]
    """Makes the caller's result out of the server's."""


class Builder:
    """Gathers operations. Each method returns the builder, and says what result its operation will have."""

    def __init__(self) -> None:
        self._ops: list[Op] = []

    def __len__(self) -> int:
        return len(self._ops)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} operations>"

    def get(self, key: str) -> Self:
        """Reads a key. Result: its value, or None."""
        return self._on_key(key, "Get", lambda result: result.record and result.record.value)

    def record(self, key: str) -> Self:
        """Reads a key. Result: its `Record`, or None."""
        return self._on_key(key, "Get", lambda result: result.record and replace(result.record, key=key))

    def exists(self, key: str) -> Self:
        """Reads a key. Result: whether it exists."""
        return self._on_key(key, "Get", lambda result: result.record is not None)

    def set(
        self,
        key: str,
        value: Value,
        *,
        ttl: Duration | None = None,
        expires_at_ms: int | None = None,
        keep_ttl: bool = False,
        flags: int = 0,
    ) -> Self:
        """Replaces a key's value, expiry and flags. Result: the commit's revision."""
        if (ttl is not None) + (expires_at_ms is not None) + bool(keep_ttl) > 1:
            raise ValueError("give only one of ttl, expires_at_ms and keep_ttl")
        match stored_value(value):
            case str(text):
                table = Table("StringValue", {"Text": text.encode()})
            case bytes(data):
                table = Table("BytesValue", {"Data": data})
            case number:
                table = Table("IntValue", {"Value": number})
        if expires_at_ms is not None:
            expires_at_ms = max(integer("expires_at_ms", expires_at_ms, UINT64), 1)
        return self._on_key(
            key,
            "Set",
            lambda result: result.revision,
            Value=table,
            TtlMs=None if ttl is None else ttl_ms(ttl),
            ExpiresAtMs=expires_at_ms,
            KeepTtl=bool(keep_ttl),
            Flags=integer("flags", flags, UINT32),
        )

    def delete(self, key: str) -> Self:
        """Deletes a key. Result: 1 if it existed, else 0."""
        return self._on_key(key, "Del", lambda result: result.applied)

    def add(self, key: str, delta: int = 1) -> Self:
        """Adds to an integer; an absent key counts as 0. Result: the sum."""
        return self._on_key(key, "Add", lambda result: result.sum, Delta=integer("delta", delta, INT64))

    def expire(self, key: str, ttl: Duration) -> Self:
        """Gives a key a new time to live. Result: whether it exists."""
        return self._on_key(key, "Expire", _exists, TtlMs=ttl_ms(ttl))

    def persist(self, key: str) -> Self:
        """Removes a key's expiry. Result: whether it exists."""
        return self._on_key(key, "Expire", _exists)

    def scan(
        self,
        *,
        prefix: str = "",
        start: str = "",
        end: str = "",
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> Self:
        """Reads one page of a range, of about 256 KiB at most. Result: a `Page`."""
        if limit == 0:
            raise ValueError("limit must be at least 1, or None")
        rows = 0 if limit is None else integer("limit", limit, UINT32)
        return self._scan(KeyRange.of(prefix, start, end), rows, reverse, keys_only)

    def delete_range(self, *, prefix: str = "", start: str = "", end: str = "") -> Self:
        """Deletes every key in a range. Result: how many there were."""
        return self._push(KeyRange.to_delete(prefix, start, end), "DelRange", lambda result: result.applied)

    def assert_exists(self, key: str) -> Self:
        """Fails unless the key exists. Like every assertion, it has the result None."""
        return self._on_key(key, "AssertExists", _nothing)

    def assert_absent(self, key: str) -> Self:
        """Fails if the key exists."""
        return self._on_key(key, "AssertNotExists", _nothing)

    def assert_type(self, key: str, expected: type[Value]) -> Self:
        """Fails unless the key holds a `str`, `bytes` or an `int`, as given."""
        if expected not in _TYPES:
            raise ValueError(f"the type must be str, bytes or int, not {expected!r}")
        return self._on_key(key, "AssertType", _nothing, Expected=_TYPES[expected])

    def assert_eq(self, key: str, expected: Value) -> Self:
        """Fails unless the key holds this value, of this type.

        Text and bytes are compared by their XXH64, which an adversary can match; `assert_revision` is exact.
        """
        match stored_value(expected):
            case str(text):
                return self._on_key(key, "AssertStringHashEq", _nothing, Hash=xxh64_intdigest(text.encode()))
            case bytes(data):
                return self._on_key(key, "AssertBytesHashEq", _nothing, Hash=xxh64_intdigest(data))
            case number:
                return self._on_key(key, "AssertIntEq", _nothing, Expected=number)

    def assert_int(self, key: str, *, min: int | None = None, max: int | None = None) -> Self:
        """Fails unless the key holds an integer with min <= value <= max."""
        least = INT64[0] if min is None else integer("min", min, INT64)
        most = INT64[-1] if max is None else integer("max", max, INT64)
        return self._on_key(key, "AssertIntBetween", _nothing, Min=least, Max=most)

    def assert_revision(self, key: str, revision: int) -> Self:
        """Fails unless the key was last changed at `revision`, or is absent for 0.

        Put it before the transaction's own changes to the key.
        """
        return self._on_key(key, "AssertRevision", _nothing, Revision=integer("revision", revision, UINT64))

    def assert_range(
        self, *, prefix: str = "", start: str = "", end: str = "", count: int, revision: int
    ) -> Self:
        """Fails unless the range has `count` keys and none is newer than `revision`."""
        keys = KeyRange.of(prefix, start, end)
        return self._assert_range(
            keys, integer("count", count, UINT64), integer("revision", revision, UINT64)
        )

    def _scan(self, keys: KeyRange, limit: int, reverse: bool, keys_only: bool) -> Self:
        return self._push(
            keys,
            "Scan",
            lambda result: result.page,
            Limit=limit,
            Reverse=bool(reverse),
            KeysOnly=bool(keys_only),
        )

    def _assert_range(self, keys: KeyRange, count: int, revision: int) -> Self:
        return self._push(keys, "AssertRange", _nothing, Count=count, Revision=revision)

    def _on_key(self, key: str, action: str, pick: Callable[[OpResult], Any], **fields: Any) -> Self:
        return self._push(key_bytes(key), action, pick, **fields)

    def _push(
        self, target: bytes | KeyRange, action: str, pick: Callable[[OpResult], Any], **fields: Any
    ) -> Self:
        self._ops.append(Op(target, action, fields, pick))
        return self


class Txn(Builder):
    """Operations that `Client.run` carries out in order, all or none, in one round trip.

    Each sees those before it. If an assertion fails nothing is written, and `AssertFailed.op` says which.

    Args:
        durable: False is answered without waiting for the disk, so a crash may lose it.
        snapshot: The named snapshot to read from. Such a transaction cannot write.
        token: Up to 64 bytes. The transaction commits at most once for its token and `sequence`, within the
            server's retry window. The client does this by itself for its own resends; give a token to be
            safe across restarts of your program too.
    """

    def __init__(
        self,
        *,
        durable: bool = True,
        snapshot: str | None = None,
        token: str | bytes | None = None,
        sequence: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(token, str | bytes | None):
            raise TypeError(f"a token must be a str or bytes, not {type(token).__name__}")
        if token is not None and not token:
            raise ValueError("a token cannot be empty")
        self._durable = durable
        self._snapshot = None if snapshot is None else snapshot_name(snapshot)
        self._token = token.encode() if isinstance(token, str) else token
        self._sequence = integer("sequence", sequence, UINT64)


class Request:
    """A transaction as it stood when it was run, so that every copy sent is the same."""

    def __init__(self, txn: Txn) -> None:
        if not isinstance(txn, Txn):
            raise TypeError(f"expected a jube.Txn, not {type(txn).__name__}")
        self.ops = tuple(txn._ops)
        self.writes = any(op.action in _WRITES for op in self.ops)
        self.reads = any(op.action in _READS for op in self.ops)
        self.has_token = txn._token is not None
        self._txn = txn

    def table(self, *, token: bytes | None, sequence: int, resent: bool, view: int) -> Table:
        """The caller's own token and sequence, if any, go before these."""
        keys: dict[bytes, dict[str, Any]] = {}
        ranges: list[Table] = []
        ops = []
        for op in self.ops:
            mode = wire.Mode.RW if op.action in _WRITES else wire.Mode.R
            if isinstance(op.target, KeyRange):
                target = {"Range": len(ranges)}
                start, end = op.target
                ranges.append(
                    Table("RangeEntry", {"Id": len(ranges), "Mode": mode, "Start": start, "End": end})
                )
            else:
                entry = keys.setdefault(op.target, {"Id": len(keys), "Mode": mode, "Key": op.target})
                entry["Mode"] = max(entry["Mode"], mode)
                target = {"Key": entry["Id"]}
            ops.append(Table("Op", {"Action": Table(op.action, target | op.fields)}))
        txn = self._txn
        token, sequence = (txn._token, txn._sequence) if self.has_token else (token, sequence)
        fields = {
            "Keys": [Table("KeyEntry", entry) for entry in keys.values()],
            "Ranges": ranges or None,
            "Ops": ops,
            "Durability": None if txn._durable else wire.Durability.Buffered,
            "Snapshot": txn._snapshot,
            "View": view or None,
        }
        return Table(
            "TxnRequest", fields | ({"Token": token, "Sequence": sequence, "Resent": resent} if token else {})
        )

    def reply(self, response: TxnResponse) -> Reply:
        results = [
            None if response.replayed and op.action in _READS else op.pick(result)
            for op, result in zip(self.ops, response.results, strict=True)
        ]
        return Reply(results, response.revision, response.replayed)


def _nothing(_: OpResult) -> None:
    return None


def _exists(result: OpResult) -> bool:
    return result.applied > 0
