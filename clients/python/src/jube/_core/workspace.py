"""What a transaction has read and written so far.

No key is asked of the store twice, so repeated reads agree. Whatever was shown to the caller from the store
is covered by `assertions`; rows that were fetched ahead and never shown are not.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass

from .._arguments import key_bytes
from .._model import Page, Record
from .._ranges import KeyRange
from .._txn import Txn
from .reader import Cursor, Source


@dataclass(slots=True)
class _Entry:
    record: Record | None = None
    """The key as the transaction sees it."""
    stored: int = 0
    """Its revision in the store, if it was found there."""
    settled: bool = False
    """Reading it by name needs no further assertion: it has one, or the transaction wrote it."""


@dataclass(slots=True)
class _Area:
    """A range in which the workspace has every key there is. A later one hides an earlier one."""

    keys: KeyRange
    deleted: bool
    """By the transaction, so that nothing in it depends on the store; else it was fetched."""
    seen: KeyRange | None = None
    """The part that scans have passed over."""


class Workspace:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._entries: dict[bytes, _Entry] = {}
        self._order: list[bytes] = []
        self._areas: list[_Area] = []
        self._read_revisions: dict[str, int] = {}
        self.interrupted = False
        """The store failed to answer the last read."""

    async def read(self, keys: tuple[str, ...]) -> list[Record | None]:
        encoded = [key_bytes(key) for key in keys]
        unknown = tuple({key.decode() for key in encoded if not self._knows(key)})
        if unknown:
            self.interrupted = True
            # No need to wait for the disk: the commit does, and asserts these very revisions.
            records = await self._source._records(unknown, durable=False)
            self.interrupted = False
            for key, record in zip(unknown, records, strict=True):
                self._enter(key.encode(), _Entry(record, record.revision if record else 0))
        entries = [self._entries[key] for key in encoded]
        for key, entry in zip(keys, entries, strict=True):
            if not entry.settled:
                self._read_revisions[key], entry.settled = entry.stored, True
        return [entry.record for entry in entries]

    def write(self, key: str, record: Record | None) -> None:
        entry = self._enter(key.encode(), _Entry())
        entry.record, entry.settled = record, True

    def delete_range(self, keys: KeyRange) -> None:
        if not keys.is_empty:
            for entry in self._within(keys):
                entry.record, entry.settled = None, True
            self._areas.append(_Area(keys, deleted=True))

    async def next_row(self, cursor: Cursor) -> Record | None:
        while cursor.rest is not None:
            area, stretch = self._first_stretch(cursor.rest, cursor.reverse)
            if area is None:
                await self._fetch(stretch, cursor)
                continue
            row = next(
                (entry.record for entry in self._within(stretch, cursor.reverse) if entry.record), None
            )
            passed = stretch.through(row.key.encode(), cursor.reverse) if row else stretch
            cursor.rest = cursor.rest.beyond(passed, cursor.reverse)
            if not area.deleted:
                area.seen = passed.hull(area.seen or passed)
            if row:
                return row
        return None

    def assertions(self) -> Txn:
        """They hold just if all that was read is still so."""
        txn = Txn()
        for key, revision in self._read_revisions.items():
            txn.assert_revision(key, revision)
        for area in self._areas:
            if area.seen:
                revisions = [entry.stored for entry in self._within(area.seen) if entry.stored]
                txn._assert_range(area.seen, len(revisions), max(revisions, default=0))
        return txn

    def _knows(self, key: bytes) -> bool:
        """Whether there is an entry, after making one for a key that an area shows to be absent."""
        if key not in self._entries:
            area = next((area for area in reversed(self._areas) if area.keys.holds(key)), None)
            if area is None:
                return False
            self._enter(key, _Entry(settled=area.deleted))
        return True

    def _enter(self, key: bytes, fresh: _Entry) -> _Entry:
        if key not in self._entries:
            insort(self._order, key)
        return self._entries.setdefault(key, fresh)

    def _within(self, keys: KeyRange, reverse: bool = False) -> Iterator[_Entry]:
        end = bisect_left(self._order, keys.end) if keys.end else len(self._order)
        places = range(bisect_left(self._order, keys.start), end)
        return (self._entries[self._order[place]] for place in (reversed(places) if reverse else places))

    def _first_stretch(self, stretch: KeyRange, reverse: bool) -> tuple[_Area | None, KeyRange]:
        """The leading part of a range that lies in one area, or in none."""
        for area in reversed(self._areas):
            shared = stretch.intersection(area.keys)
            if not shared.is_empty:
                gap = stretch.beyond(shared, not reverse)
                if gap is None:
                    return area, shared
                stretch = gap
        return None, stretch

    async def _fetch(self, keys: KeyRange, cursor: Cursor) -> None:
        """A durable read: a range assertion would not notice that a crash had taken a key back a revision."""
        self.interrupted = True
        # With the values, to answer later reads of these keys.
        page: Page = (await self._source._run(cursor.page_request(keys, keys_only=False)))[0]
        self.interrupted = False
        for record in page.records:
            entry = self._enter(record.key.encode(), _Entry(record))
            # A key that was written unread counts in the range's assertion all the same.
            entry.stored = entry.stored or record.revision
        self._areas.append(_Area(cursor.covered(keys, page), deleted=False))
