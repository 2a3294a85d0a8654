"""The client, and its transactions, snapshots, watches and pipelines."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeVar

from .._core import db, pipeline, reader, settings, snapshot, transaction, watch
from .._io.threads import ThreadRuntime, finish
from .._model import Commit
from .leases import Lock, Queue
from .wrappers import BlockingIterator, Closing, blocking, iterated, wrapped

T = TypeVar("T")


class _Stopped(Exception):
    """Carries a caller's StopIteration through the core, whose coroutines would make it a RuntimeError."""


class _Reader:
    get = blocking(reader.Reader.get)
    record = blocking(reader.Reader.record)
    exists = blocking(reader.Reader.exists)
    ttl = blocking(reader.Reader.ttl)
    mget = blocking(reader.Reader.mget)
    scan = iterated(reader.Reader.scan)
    records = iterated(reader.Reader.records)
    keys = iterated(reader.Reader.keys)


class Transaction(_Reader):
    __doc__ = transaction.Transaction.__doc__

    def __init__(self, core: transaction.Transaction) -> None:
        self._core = core

    set = blocking(transaction.Transaction.set)
    mset = blocking(transaction.Transaction.mset)
    delete = blocking(transaction.Transaction.delete)
    add = blocking(transaction.Transaction.add)
    incr = blocking(transaction.Transaction.incr)
    decr = blocking(transaction.Transaction.decr)
    expire = blocking(transaction.Transaction.expire)
    persist = blocking(transaction.Transaction.persist)
    delete_range = blocking(transaction.Transaction.delete_range)
    enqueue = blocking(transaction.Transaction.enqueue)
    done = blocking(transaction.Transaction.done)
    assert_held = blocking(transaction.Transaction.assert_held)
    commit = blocking(transaction.Transaction.commit)


class Snapshot(_Reader, Closing):
    __doc__ = snapshot.Snapshot.__doc__

    def __init__(self, core: snapshot.Snapshot) -> None:
        self._core = finish(core.__aenter__())

    @property
    def revision(self) -> int:
        """The last commit that it holds. A watch that starts after this misses and repeats nothing."""
        return int(self._core.revision)

    run = blocking(snapshot.Snapshot.run)
    close = blocking(snapshot.Snapshot.close)


class Watch(BlockingIterator[Commit], Closing):
    __doc__ = watch.Watch.__doc__

    def __init__(self, core: watch.Watch) -> None:
        super().__init__(finish(core.__aenter__()))

    @property
    def revision(self) -> int:
        """Everything up to here has been delivered, so a later watch can start after it."""
        return int(self._core.revision)

    poll = blocking(watch.Watch.poll)
    close = blocking(watch.Watch.close)


class Pipeline(pipeline.Batch):
    __doc__ = pipeline.Pipeline.__doc__

    def execute(self, *, raise_on_error: bool = True) -> list[Any]:
        return finish(self._execute(raise_on_error))

    execute.__doc__ = pipeline.Pipeline.execute.__doc__

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ops = []


class Client(settings.Configured, _Reader, Closing):
    """A store on a server, for threads to share.

    Every call is a strictly serializable transaction, and returns once all that it wrote or read is on disk.
    When a connection is lost the client reconnects and resends, and no write commits twice. Where it cannot
    find out in time whether a write took effect, it raises `OutcomeUnknown`.
    """

    _runtime = ThreadRuntime()

    @cached_property
    def _core(self) -> db.Db:
        return db.Db(self._pool)

    set = blocking(db.Db.set)
    mset = blocking(db.Db.mset)
    delete = blocking(db.Db.delete)
    add = blocking(db.Db.add)
    incr = blocking(db.Db.incr)
    decr = blocking(db.Db.decr)
    expire = blocking(db.Db.expire)
    persist = blocking(db.Db.persist)
    delete_range = blocking(db.Db.delete_range)
    run = blocking(db.Db.run)
    run_many = blocking(db.Db.run_many)
    begin = wrapped(db.Db.begin, Transaction)
    snapshot = wrapped(db.Db.snapshot, Snapshot)
    watch = wrapped(db.Db.watch, Watch)
    queue = wrapped(db.Db.queue, Queue)
    lock = wrapped(db.Db.lock, Lock)
    ping = blocking(db.Db.ping)
    info = blocking(db.Db.info)
    manifest = blocking(db.Db.manifest)
    cluster_status = blocking(db.Db.cluster_status)
    validate = blocking(db.Db.validate)
    checkpoint = blocking(db.Db.checkpoint)
    grow = blocking(db.Db.grow)
    create_snapshot = blocking(db.Db.create_snapshot)
    snapshots = blocking(db.Db.snapshots)
    drop_snapshot = blocking(db.Db.drop_snapshot)
    rollback = blocking(db.Db.rollback)
    close = blocking(db.Db.close)

    def pipeline(self, transaction: bool = True, *, durable: bool = True) -> Pipeline:
        """Gathers operations to send together: as one transaction or, with `transaction=False`, one each."""
        return Pipeline(self._pool, transaction, durable)

    def transact(self, body: Callable[[Transaction], T]) -> T:
        async def attempt(txn: transaction.Transaction) -> T:
            try:
                outcome = body(Transaction(txn))
            except StopIteration as stop:
                raise _Stopped(stop) from None
            if inspect.iscoroutine(outcome):
                outcome.close()
                raise TypeError("jube.Client cannot run an async function; use jube.asyncio.Client")
            return outcome

        try:
            return finish(self._core.transact(attempt))
        except _Stopped as carrier:
            raise carrier.args[0] from None

    transact.__doc__ = db.Db.transact.__doc__
