"""What the store gives back."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ._ranges import KeyRange

Value: TypeAlias = str | bytes | int
"""What a key holds. It comes back with the type that it was given."""


@dataclass(frozen=True, slots=True)
class Record:
    """A key's value, with what the store knows about it."""

    key: str
    value: Value
    revision: int
    """The commit that last changed the key."""
    expires_at_ms: int | None
    """When it expires, as Unix time in milliseconds."""
    flags: int


def time_to_live(record: Record | None) -> int:
    """In Redis's terms; see `Client.ttl`."""
    if record is None or record.expires_at_ms is None:
        return -1 if record else -2
    return max((record.expires_at_ms - time.time_ns() // 1_000_000 + 999) // 1000, 1)


@dataclass(frozen=True, slots=True)
class Page:
    """The result of `Txn.scan`."""

    keys: list[str]
    records: list[Record]
    """Empty for a scan of keys only."""
    more: bool
    """Whether the range holds further keys."""

    def __bool__(self) -> bool:
        return bool(self.keys)


@dataclass(frozen=True, slots=True)
class Reply:
    """The answer to a `Txn`. Index or unpack it for the results."""

    results: list[Any]
    """One for each operation, in order."""
    revision: int
    """The commit's revision or, if nothing changed, the revision read at."""
    replayed: bool
    """The token had committed before. The results are that commit's, but reads have none."""

    def __getitem__(self, op: int) -> Any:
        return self.results[op]

    def __len__(self) -> int:
        return len(self.results)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)


ChangeKind: TypeAlias = Literal["set", "deleted", "expired", "range_deleted"]


@dataclass(frozen=True, slots=True)
class Change:
    """A change to one key, or the deletion of the keys from `key` up to `end`."""

    kind: ChangeKind
    key: str
    record: Record | None = None
    """What the key now holds, if it was set."""
    end: str = ""
    """Empty for a range without an end. Bounds need not be UTF-8, so prefer `covers`."""

    @property
    def value(self) -> Value | None:
        """The key's new value, if it was set."""
        return self.record.value if self.record else None

    def covers(self, key: str) -> bool:
        """Whether this change applies to `key`."""
        if self.kind == "range_deleted":
            return KeyRange.of(start=self.key, end=self.end).holds(key.encode())
        return key == self.key


@dataclass(frozen=True, slots=True)
class Commit:
    """All that one transaction did to the watched keys, to be applied in order."""

    revision: int
    changes: list[Change]


@dataclass(frozen=True, slots=True)
class SnapshotInfo:
    """A named snapshot."""

    name: str
    revision: int
    created_at_ms: int
    keys: int
    exclusive_bytes: int
    """The space that dropping it would free."""


@dataclass(frozen=True, slots=True)
class QueueCounts:
    """How many of a queue's jobs are in each state."""

    ready: int
    delayed: int
    taken: int
    dead: int
    oldest_ms: int
    """For how long the first of the ready jobs has been ready."""


JobRow: TypeAlias = tuple[int, Value, int, int]
"""A job's id, value, attempts and lease."""
