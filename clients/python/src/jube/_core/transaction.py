"""Read, decide, write.

Nothing is locked between calls: one request asserts all that was read and then makes the writes, so the
transaction takes effect wholly at its commit.
"""

import reprlib
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from .._arguments import INT64, Duration, integer, negated, one_ttl, pairs, stored_value, ttl_ms
from .._layout import AnyQueue, Leased
from .._model import Page, Record, Value
from .._ranges import KeyRange
from .._txn import Txn
from ..errors import AssertFailed, BadRequest, Conflict, Error, Overflow, WrongType
from .backoff import pauses
from .reader import Cursor, Reader, Source
from .runtime import Runtime
from .turn import Turn
from .workspace import Workspace

T = TypeVar("T")

MAX_ATTEMPTS = 64


class Transaction(Reader):
    """A transaction that reads, decides and writes; see `Client.transact`.

    Reads see its own writes, and give the same answer when repeated. Reads of different keys may come from
    different moments, but then the commit fails, so act on what you read only after it. A record that it has
    itself changed shows revision 0, and an expiry estimated from this machine's clock.
    """

    def __init__(self, source: Source, runtime: Runtime) -> None:
        self._source = source
        self._workspace = Workspace(source)
        self._writes = Txn()
        self._turn = Turn(runtime, "the transaction has ended; use it only inside transact, or before commit")

    async def set(
        self,
        key: str,
        value: Value,
        *,
        ttl: Duration | None = None,
        expires_at_ms: int | None = None,
        keep_ttl: bool = False,
        flags: int = 0,
        ex: Duration | None = None,
    ) -> None:
        """Replaces a key's value, expiry and flags. Only `keep_ttl` reads the key."""
        ttl = one_ttl(ttl, ex)
        async with self._turn:
            present = await self._read(key) if keep_ttl else None
            self._writes.set(key, value, ttl=ttl, expires_at_ms=expires_at_ms, keep_ttl=keep_ttl, flags=flags)
            deadline = present.expires_at_ms if present else _estimate_deadline(ttl) or expires_at_ms
            self._workspace.write(key, Record(key, stored_value(value), 0, deadline, flags))

    async def mset(self, mapping: Mapping[str, Value], *, ttl: Duration | None = None) -> None:
        """Sets each of a dict's keys."""
        for key, value in pairs(mapping):
            await self.set(key, value, ttl=ttl)

    async def delete(self, *keys: str) -> int:
        """Reads keys and deletes them. Returns how many existed."""
        async with self._turn:
            existing = {record.key for record in await self._workspace.read(keys) if record}
            for key in keys:
                self._writes.delete(key)
                self._workspace.write(key, None)
            return len(existing)

    async def add(self, key: str, delta: int = 1) -> int:
        """Reads an integer, adds to it and returns the sum. An absent key counts as 0."""
        integer("delta", delta, INT64)
        async with self._turn:
            record = await self._read(key) or Record(key, 0, 0, None, 0)
            if not isinstance(record.value, int):
                raise WrongType(f"cannot add {delta} to {reprlib.repr(key)}: it is not an integer")
            if (total := record.value + delta) not in INT64:
                raise Overflow(f"cannot add {delta} to {reprlib.repr(key)}: the sum would not fit 64 bits")
            self._writes.add(key, delta)
            self._workspace.write(key, replace(record, value=total, revision=0))
            return total

    async def incr(self, key: str, amount: int = 1) -> int:
        """Redis's name for `add`."""
        return await self.add(key, amount)

    async def decr(self, key: str, amount: int = 1) -> int:
        """Redis's name for `add` of a negative amount."""
        return await self.add(key, negated(amount))

    async def expire(self, key: str, ttl: Duration) -> bool:
        """Reads a key and gives it a new time to live, from the commit. Returns whether it exists."""
        async with self._turn:
            record = await self._read(key)
            self._writes.expire(key, ttl)
            return self._show_deadline(record, _estimate_deadline(ttl))

    async def persist(self, key: str) -> bool:
        """Reads a key and removes its expiry. Returns whether it exists."""
        async with self._turn:
            record = await self._read(key)
            self._writes.persist(key)
            return self._show_deadline(record, None)

    async def delete_range(self, *, prefix: str = "", start: str = "", end: str = "") -> None:
        """Deletes whatever keys the range holds at the commit, without reading them."""
        async with self._turn:
            self._writes.delete_range(prefix=prefix, start=start, end=end)
            self._workspace.delete_range(KeyRange.of(prefix, start, end))

    async def enqueue(self, queue: str | AnyQueue, value: Value, *, delay: Duration = 0) -> None:
        """Adds a job at the commit."""
        async with self._turn:
            self._writes.enqueue(queue, value, delay=delay)

    async def done(self, job: Leased) -> None:
        """Finishes a job at the commit, which raises `LeaseLost` if the job has passed on."""
        async with self._turn:
            self._writes.done(job)

    async def assert_held(self, held: Leased) -> None:
        """Has the commit raise `LeaseLost` unless a lock, or a job, is still the caller's."""
        async with self._turn:
            self._writes.assert_held(held)

    async def commit(self) -> int:
        """Makes the writes, durably, if all that was read is still so; else raises `Conflict`.

        Returns the commit's revision. This is for a transaction from `begin`: `transact` commits by itself.
        """
        async with self._turn:
            self._turn.end()
            txn = self._workspace.assertions()
            txn._ops += self._writes._ops
            try:
                return (await self._source._run(txn)).revision
            except AssertFailed as failure:
                raise Conflict(f"what the transaction read has changed: {failure}") from None
            except Error as error:
                error.op = None  # It would mean nothing to the caller.
                raise

    async def _give_up(self) -> None:
        """Discards the writes, and checks the reads that led to that, where the store can be asked."""
        self._writes = Txn()
        if not self._workspace.interrupted:
            await self.commit()

    async def _records(self, keys: tuple[str, ...]) -> list[Record | None]:
        async with self._turn:
            return await self._workspace.read(keys)

    async def _advance(self, cursor: Cursor) -> Page:
        """One row at a time, so that only the part that the caller gets through has to stay unchanged."""
        async with self._turn:
            row = await self._workspace.next_row(cursor)
            return Page([row.key], [row], more=True) if row else Page([], [], more=False)

    async def _read(self, key: str) -> Record | None:
        return (await self._workspace.read((key,)))[0]

    def _show_deadline(self, record: Record | None, expires_at_ms: int | None) -> bool:
        if record:
            self._workspace.write(record.key, replace(record, revision=0, expires_at_ms=expires_at_ms))
        return record is not None


def _estimate_deadline(ttl: Duration | None) -> int | None:
    return None if ttl is None else time.time_ns() // 1_000_000 + ttl_ms(ttl)


async def transact(source: Source, runtime: Runtime, body: Callable[[Transaction], Awaitable[T]]) -> T:
    backoff = pauses(0.0005, 0.1)
    attempts = 0
    while True:
        attempts += 1
        txn = Transaction(source, runtime)
        failure = None
        try:
            try:
                outcome = await body(txn)
            except Exception as error:
                failure = error
            if txn._turn.ended:
                raise BadRequest("the function called commit; leave that to transact") from failure
            try:
                await (txn.commit() if failure is None else txn._give_up())
            except Conflict as conflict:
                if attempts == MAX_ATTEMPTS:
                    raise Conflict(f"gave up after {attempts} attempts: {conflict}") from failure
                await runtime.sleep(next(backoff))
                continue
        finally:
            txn._turn.end()
        if failure is not None:
            raise failure
        return outcome
