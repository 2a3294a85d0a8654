"""A client's calls."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from .._arguments import UINT64, Duration, integer, key_bytes, negated, pairs, snapshot_name, wait_seconds
from .._layout import PREFIX
from .._model import Reply, SnapshotInfo, Value
from .._ranges import KeyRange
from .._slips import check_undeleted_key, check_watched_key
from .._txn import Txn
from .._wire.templates import Table
from ..errors import AssertFailed, Error
from .call import Call, Command
from .lock import Lock
from .pipeline import Pipeline
from .pool import Pool
from .queue import Queue
from .reader import Source
from .request import Request
from .resource import Resource
from .snapshot import Snapshot
from .transaction import Transaction, transact
from .watch import Watch

T = TypeVar("T")


class Db(Source, Resource):
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    async def set(
        self,
        key: str,
        value: Value,
        *,
        ttl: Duration | None = None,
        expires_at_ms: int | None = None,
        keep_ttl: bool = False,
        flags: int = 0,
        nx: bool = False,
        xx: bool = False,
        ex: Duration | None = None,
    ) -> int | None:
        """Replaces a key's value, expiry and flags, and returns the commit's revision.

        `ttl` is in seconds, or a timedelta; `ex` is Redis's name for it. With `nx` the key is set only if it
        is absent, and with `xx` only if it exists; otherwise the result is None.
        """
        if nx and xx:
            raise ValueError("give only one of nx and xx")
        txn = Txn().assert_absent(key) if nx else Txn().assert_exists(key) if xx else Txn()
        txn.set(key, value, ttl=ttl, expires_at_ms=expires_at_ms, keep_ttl=keep_ttl, flags=flags, ex=ex)
        try:
            return (await self._run(txn)).revision
        except AssertFailed:
            return None

    async def mset(self, mapping: Mapping[str, Value], *, ttl: Duration | None = None) -> int:
        """Sets each of a dict's keys, all at once, and returns the commit's revision."""
        txn = Txn()
        for key, value in pairs(mapping):
            txn.set(key, value, ttl=ttl)
        return (await self._run(txn)).revision

    async def delete(self, *keys: str) -> int:
        """Deletes keys, all at once. Returns how many existed."""
        txn = Txn()
        for key in keys:
            txn.delete(key)
        deleted: int = sum(await self._run(txn))
        if keys and not deleted:
            check_undeleted_key(keys[0])
        return deleted

    async def add(self, key: str, delta: int = 1) -> int:
        """Adds to an integer, keeping its expiry and flags, and returns the sum. An absent key is 0."""
        return int((await self._run(Txn().add(key, delta)))[0])

    async def incr(self, key: str, amount: int = 1) -> int:
        """Redis's name for `add`."""
        return await self.add(key, amount)

    async def decr(self, key: str, amount: int = 1) -> int:
        """Redis's name for `add` of a negative amount."""
        return await self.add(key, negated(amount))

    async def expire(self, key: str, ttl: Duration) -> bool:
        """Gives a key a new time to live, in seconds or as a timedelta. Returns whether the key exists."""
        return bool((await self._run(Txn().expire(key, ttl)))[0])

    async def persist(self, key: str) -> bool:
        """Removes a key's expiry. Returns whether the key exists."""
        return bool((await self._run(Txn().persist(key)))[0])

    async def delete_range(self, *, prefix: str = "", start: str = "", end: str = "") -> int:
        """Deletes the keys with `prefix` and start <= key < end, all at once. Returns how many there were."""
        return int((await self._run(Txn().delete_range(prefix=prefix, start=start, end=end)))[0])

    async def run(self, txn: Txn, *, wait: Duration | None = 0) -> Reply:
        """Carries out a transaction's operations in order, all or none.

        With `wait`, a failed assertion is not yet the answer: the server runs the transaction again whenever
        it might hold, for up to that long, or for ever if it is None.
        """
        return (await self._pool.wait(Request.of(txn), wait_seconds(wait))).reply()

    async def run_many(self, txns: Iterable[Txn]) -> list[Reply | Error]:
        """Runs transactions in order without waiting for each reply, so that they share syncs.

        Each succeeds or fails by itself, and has its reply or its error at its own index. If this raises,
        none was sent. The order holds across a lost connection too: a read that could not be repeated in its
        turn gets `Unreachable`.
        """
        calls = [Call(Request.of(txn)) for txn in txns]
        await self._pool.exchange(calls)
        return [call.outcome if isinstance(call.outcome, Error) else call.reply() for call in calls]

    def pipeline(self, transaction: bool = True, *, durable: bool = True) -> Pipeline:
        """Gathers operations to send together: as one transaction or, with `transaction=False`, one each."""
        return Pipeline(self._pool, transaction, durable)

    async def transact(self, body: Callable[[Transaction], Awaitable[T]]) -> T:
        """Calls `body` with a `Transaction`, commits that serializably, and returns what `body` returned.

        The writes commit only if nothing that it read has changed. Otherwise it runs again after a short
        pause, up to 64 times before `Conflict` is raised, so it should have no other effects. If it raises,
        nothing is written; an exception that rests on stale reads is retried, not passed on.
        """
        return await transact(self, self._pool.dialer.runtime, body)

    def begin(self) -> Transaction:
        """Starts one attempt of what `transact` does, for you to commit or drop."""
        return Transaction(self, self._pool.dialer.runtime)

    def snapshot(self, name: str | None = None) -> Snapshot:
        """Pins the present state, or a snapshot that `create_snapshot` made, for reading."""
        self._pool.check_open()
        return Snapshot(self._pool.dialer, name)

    def watch(
        self,
        key: str | None = None,
        *,
        prefix: str = "",
        start: str = "",
        end: str = "",
        after: int | None = None,
    ) -> Watch:
        """Follows the changes to a key or a range that come after a revision, or from now on.

        Raises `HistoryGone` if the log no longer reaches back that far: there is never a silent gap.
        """
        self._pool.check_open()
        if key is None:
            keys = KeyRange.of(prefix, start, end)
        elif prefix or start or end:
            raise ValueError("watch either a key or a range, not both")
        else:
            keys = KeyRange(key_bytes(key), key_bytes(key) + b"\0")
            check_watched_key(key)
        return Watch(self._pool.dialer, keys, None if after is None else integer("after", after, UINT64))

    def queue(self, name: str, *, max_attempts: int | None = None, prefix: str = PREFIX) -> Queue:
        """The queue of that name, which needs no creating.

        A job whose attempt number `max_attempts` fails is dead. The queue's keys lie under `prefix`.
        """
        return Queue(self._pool, name, prefix, max_attempts)

    def lock(
        self,
        name: str,
        *,
        ttl: Duration = 10,
        on_lost: Callable[[], object] | None = None,
        prefix: str = PREFIX,
    ) -> Lock:
        """The lock of that name, not yet acquired. Its key lies under `prefix`.

        If it is lost during a `with` block, the thread or task that renews it calls `on_lost`.
        """
        if on_lost is not None and (not callable(on_lost) or inspect.iscoroutinefunction(on_lost)):
            raise TypeError("on_lost must be a plain function, such as an event's set")
        return Lock(self._pool, name, prefix, ttl, on_lost)

    async def ping(self) -> bool:
        """Returns True if the server answers and takes the access token; else raises why not."""
        await self._run(Txn(durable=False))
        return True

    async def info(self) -> dict[str, Any]:
        """The store's present state and counts, by the names of `InfoResponse` in the schema."""
        return dict(await self._command(Command(Table("InfoRequest", {}), "InfoResponse")))

    async def manifest(self) -> dict[str, Any]:
        """What the file says about itself, by the names of `ManifestResponse` in the schema."""
        return dict(await self._command(Command(Table("ManifestRequest", {}), "ManifestResponse")))

    async def cluster_status(self) -> dict[str, Any]:
        """The cluster's "leader" (None if there is none), "term" and "members", as one member knows them."""
        return dict(await self._command(Command(Table("ClusterStatusRequest", {}), "ClusterStatusResponse")))

    async def validate(self) -> dict[str, Any]:
        """Checks the whole store while commits go on. Damage is no error: it is listed under "faults"."""
        return dict(await self._command(Command(Table("ValidateRequest", {}), "ValidateResponse", slow=True)))

    async def checkpoint(self) -> int:
        """Merges every commit so far into the tree, and returns the revision reached."""
        return int((await self._command(Command(Table("CheckpointRequest", {}), slow=True)))["revision"])

    async def grow(self, size: int) -> None:
        """Enlarges the file to `size` bytes."""
        request = Table("GrowRequest", {"size": integer("size", size, UINT64)})
        await self._command(Command(request, writes=True, slow=True))

    async def create_snapshot(self, name: str) -> int:
        """Keeps the present state under a name, across restarts, and returns its revision."""
        return await self._on_snapshot("CreateSnapshotRequest", name)

    async def snapshots(self) -> list[SnapshotInfo]:
        """The named snapshots."""
        answer = await self._command(
            Command(Table("ListSnapshotsRequest", {}), "ListSnapshotsResponse", slow=True)
        )
        return [
            SnapshotInfo(*(row[field.name] for field in fields(SnapshotInfo))) for row in answer["snapshots"]
        ]

    async def drop_snapshot(self, name: str) -> None:
        """Removes a named snapshot, and frees the space that it alone held."""
        await self._on_snapshot("DropSnapshotRequest", name)

    async def rollback(self, name: str) -> int:
        """Returns every key to what a named snapshot holds. Returns the revision at which it did."""
        return await self._on_snapshot("RollbackRequest", name)

    async def close(self) -> None:
        """Closes the connections, each as its call ends. Snapshots and watches are closed by themselves."""
        self._pool.close()

    async def _open(self) -> None:
        self._pool.check_open()

    async def _on_snapshot(self, request: str, name: str) -> int:
        command = Command(Table(request, {"name": snapshot_name(name)}), writes=True, slow=True)
        return int((await self._command(command))["revision"])

    async def _command(self, command: Command) -> Any:
        return (await self._call(command)).result()

    def _call(self, message: Request | Command) -> Awaitable[Call]:
        return self._pool.call(message)
