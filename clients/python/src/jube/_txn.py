"""The builder of a transaction."""

from typing import Any, Self

from xxhash import xxh64_intdigest

from . import _actions as do
from ._arguments import (
    INT64,
    UINT32,
    UINT64,
    Duration,
    delay_ms,
    integer,
    key_bytes,
    negated,
    one_ttl,
    snapshot_name,
    stored_value,
    ttl_ms,
)
from ._layout import AnyQueue, JobLease, Leased, lease_of, terms_of
from ._model import Value
from ._ranges import KeyRange
from ._wire.encode import Action, Op, value_piece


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
        return self._on_key(key, do.GET)

    def record(self, key: str) -> Self:
        """Reads a key. Result: its `Record`, or None."""
        return self._on_key(key, do.RECORD)

    def exists(self, key: str) -> Self:
        """Reads a key. Result: whether it exists."""
        return self._on_key(key, do.EXISTS)

    def ttl(self, key: str) -> Self:
        """Reads a key. Result: its seconds left, as `Client.ttl` gives them."""
        return self._on_key(key, do.TTL)

    def set(
        self,
        key: str,
        value: Value,
        *,
        ttl: Duration | None = None,
        expires_at_ms: int | None = None,
        keep_ttl: bool = False,
        flags: int = 0,
        ex: Duration | None = None,
    ) -> Self:
        """Replaces a key's value, expiry and flags. Result: the commit's revision."""
        kind, piece = value_piece(stored_value(value))
        if ttl is ex is expires_at_ms is None and not keep_ttl and type(flags) is int and not flags:
            self._ops.append((do.SET, key_bytes(key), (kind,), piece))
            return self
        ttl = one_ttl(ttl, ex)
        if (ttl is not None) + (expires_at_ms is not None) + bool(keep_ttl) > 1:
            raise ValueError("give only one of ttl, expires_at_ms and keep_ttl")
        options = (
            integer("flags", flags, UINT32),
            0 if ttl is None else ttl_ms(ttl),
            0 if expires_at_ms is None else max(integer("expires_at_ms", expires_at_ms, UINT64), 1),
            bool(keep_ttl),
        )
        self._ops.append((do.SET_WITH_OPTIONS, key_bytes(key), (*options, kind), piece))
        return self

    def delete(self, key: str) -> Self:
        """Deletes a key. Result: 1 if it existed, else 0."""
        return self._on_key(key, do.DELETE)

    def add(self, key: str, delta: int = 1) -> Self:
        """Adds to an integer; an absent key counts as 0. Result: the sum."""
        return self._on_key(key, do.ADD, integer("delta", delta, INT64))

    def incr(self, key: str, amount: int = 1) -> Self:
        """Redis's name for `add`."""
        return self.add(key, amount)

    def decr(self, key: str, amount: int = 1) -> Self:
        """Redis's name for `add` of a negative amount."""
        return self.add(key, negated(amount))

    def expire(self, key: str, ttl: Duration) -> Self:
        """Gives a key a new time to live. Result: whether it exists."""
        return self._on_key(key, do.EXPIRE, ttl_ms(ttl))

    def persist(self, key: str) -> Self:
        """Removes a key's expiry. Result: whether it exists."""
        return self._on_key(key, do.EXPIRE, 0)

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
        return self._on_range(KeyRange.to_delete(prefix, start, end), do.DELETE_RANGE)

    def enqueue(self, queue: str | AnyQueue, value: Value, *, delay: Duration = 0) -> Self:
        """Adds a job to a `Queue`, or to the one of that name. Result: the job's id."""
        keys, max_attempts = terms_of(queue)
        kind, piece = value_piece(stored_value(value))
        self._ops.append((do.ENQUEUE, keys, (max_attempts, delay_ms(delay), kind), piece))
        return self

    def done(self, job: Leased) -> Self:
        """Finishes a job, or fails with `LeaseLost` if it has passed on. Result: None."""
        if not isinstance(lease := lease_of(job), JobLease):
            raise TypeError("done takes a job; to free a lock, call its release")
        return self._on_range(lease.queue, do.FINISH_JOB, lease.job, lease.lease, 0)

    def assert_held(self, held: Leased) -> Self:
        """Fails with `LeaseLost` unless a lock, or a job, is still the caller's."""
        if isinstance(lease := lease_of(held), JobLease):
            return self._on_range(lease.queue, do.CHECK_JOB, lease.job, lease.lease)
        self._ops.append((do.ASSERT_HELD, lease.key, (lease.fence,), b""))
        return self

    def assert_exists(self, key: str) -> Self:
        """Fails unless the key exists. Like every assertion, it has the result None."""
        return self._on_key(key, do.ASSERT_EXISTS)

    def assert_absent(self, key: str) -> Self:
        """Fails if the key exists."""
        return self._on_key(key, do.ASSERT_ABSENT)

    def assert_type(self, key: str, expected: type[Value]) -> Self:
        """Fails unless the key holds a `str`, `bytes` or an `int`, as given."""
        if expected not in do.ASSERT_TYPE:
            raise ValueError(f"the type must be str, bytes or int, not {expected!r}")
        return self._on_key(key, do.ASSERT_TYPE[expected])

    def assert_eq(self, key: str, expected: Value) -> Self:
        """Fails unless the key holds this value, of this type.

        Text and bytes are compared by their XXH64, which an adversary can match; `assert_revision` is exact.
        """
        match stored_value(expected):
            case str(text):
                return self._on_key(key, do.ASSERT_TEXT, xxh64_intdigest(text.encode()))
            case bytes(data):
                return self._on_key(key, do.ASSERT_BYTES, xxh64_intdigest(data))
            case number:
                return self._on_key(key, do.ASSERT_INT, number)

    def assert_int(self, key: str, *, min: int | None = None, max: int | None = None) -> Self:
        """Fails unless the key holds an integer with min <= value <= max."""
        least = INT64[0] if min is None else integer("min", min, INT64)
        most = INT64[-1] if max is None else integer("max", max, INT64)
        return self._on_key(key, do.ASSERT_BETWEEN, least, most)

    def assert_revision(self, key: str, revision: int) -> Self:
        """Fails unless the key was last changed at `revision`, or is absent for 0.

        Put it before the transaction's own changes to the key.
        """
        return self._on_key(key, do.ASSERT_REVISION, integer("revision", revision, UINT64))

    def assert_range(
        self, *, prefix: str = "", start: str = "", end: str = "", count: int, revision: int
    ) -> Self:
        """Fails unless the range has `count` keys and none is newer than `revision`."""
        keys = KeyRange.of(prefix, start, end)
        return self._assert_range(
            keys, integer("count", count, UINT64), integer("revision", revision, UINT64)
        )

    def _scan(self, keys: KeyRange, limit: int, reverse: bool, keys_only: bool) -> Self:
        return self._on_range(keys, do.SCAN_KEYS if keys_only else do.SCAN, limit, bool(reverse))

    def _assert_range(self, keys: KeyRange, count: int, revision: int) -> Self:
        return self._on_range(keys, do.ASSERT_RANGE, count, revision)

    def _on_key(self, key: str, action: Action, *scalars: Any) -> Self:
        self._ops.append((action, key_bytes(key), scalars, b""))
        return self

    def _on_range(self, keys: KeyRange, action: Action, *scalars: Any) -> Self:
        self._ops.append((action, keys, scalars, b""))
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
        if token is not None:
            if not isinstance(token, str | bytes):
                raise TypeError(f"a token must be a str or bytes, not {type(token).__name__}")
            if not token:
                raise ValueError("a token cannot be empty")
        self._durable = durable
        self._snapshot = None if snapshot is None else snapshot_name(snapshot)
        self._token = token.encode() if isinstance(token, str) else token
        self._sequence = integer("sequence", sequence, UINT64)
