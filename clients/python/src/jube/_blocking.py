"""The blocking client: the core's calls, with their signatures and docstrings, each run to its end."""

import inspect
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from functools import cached_property, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from ._core import db, pipeline, reader, settings, snapshot, transaction, watch
from ._io.threads import ThreadRuntime, finish
from ._model import Commit

P = ParamSpec("P")
T = TypeVar("T")


def _call(method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate[Any, P], T]:
    name = method.__name__

    @wraps(method)
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result: T = finish(getattr(self._core, name)(*args, **kwargs))
        return result

    return call


def _make(
    method: Callable[Concatenate[Any, P], Any], wrap: Callable[[Any], T]
) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def make(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return wrap(method(self._core, *args, **kwargs))

    return make


def _iterate(
    method: Callable[Concatenate[Any, P], AsyncIterator[T]],
) -> Callable[Concatenate[Any, P], Iterator[T]]:
    return _make(method, _Rows)


class _Iterator(Generic[T]):
    def __init__(self, core: Any) -> None:
        self._core = core

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            item: T = finish(self._core.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None
        return item


class _Rows(_Iterator[T]):
    def __bool__(self) -> bool:
        """Whether there is a row still to come."""
        return bool(finish(self._core.has_more()))


class _Stopped(Exception):
    """Carries a caller's StopIteration through the core, whose coroutines would make it a RuntimeError."""


class _Closing:
    _core: Any

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        finish(self._core.close())


class _Reader:
    get = _call(reader.Reader.get)
    record = _call(reader.Reader.record)
    exists = _call(reader.Reader.exists)
    ttl = _call(reader.Reader.ttl)
    mget = _call(reader.Reader.mget)
    scan = _iterate(reader.Reader.scan)
    records = _iterate(reader.Reader.records)
    keys = _iterate(reader.Reader.keys)


class Transaction(_Reader):
    __doc__ = transaction.Transaction.__doc__

    def __init__(self, core: transaction.Transaction) -> None:
        self._core = core

    set = _call(transaction.Transaction.set)
    mset = _call(transaction.Transaction.mset)
    delete = _call(transaction.Transaction.delete)
    add = _call(transaction.Transaction.add)
    incr = _call(transaction.Transaction.incr)
    decr = _call(transaction.Transaction.decr)
    expire = _call(transaction.Transaction.expire)
    persist = _call(transaction.Transaction.persist)
    delete_range = _call(transaction.Transaction.delete_range)
    commit = _call(transaction.Transaction.commit)


class Snapshot(_Reader, _Closing):
    __doc__ = snapshot.Snapshot.__doc__

    def __init__(self, core: snapshot.Snapshot) -> None:
        self._core = finish(core.__aenter__())

    @property
    def revision(self) -> int:
        """The last commit that it holds. A watch that starts after this misses and repeats nothing."""
        return int(self._core.revision)

    run = _call(snapshot.Snapshot.run)
    close = _call(snapshot.Snapshot.close)


class Watch(_Iterator[Commit], _Closing):
    __doc__ = watch.Watch.__doc__

    def __init__(self, core: watch.Watch) -> None:
        super().__init__(finish(core.__aenter__()))

    @property
    def revision(self) -> int:
        """Everything up to here has been delivered, so a later watch can start after it."""
        return int(self._core.revision)

    poll = _call(watch.Watch.poll)
    close = _call(watch.Watch.close)


class Pipeline(pipeline.Batch):
    __doc__ = pipeline.Pipeline.__doc__

    def execute(self, *, raise_on_error: bool = True) -> list[Any]:
        return finish(self._execute(raise_on_error))

    execute.__doc__ = pipeline.Pipeline.execute.__doc__

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ops = []


class Client(settings.Configured, _Reader, _Closing):
    """A store on a server, for threads to share.

    Every call is a strictly serializable transaction, and returns once all that it wrote or read is on disk.
    When a connection is lost the client reconnects and resends, and no write commits twice. Where it cannot
    find out in time whether a write took effect, it raises `OutcomeUnknown`.
    """

    _runtime = ThreadRuntime()

    @cached_property
    def _core(self) -> db.Db:
        return db.Db(self._pool)

    set = _call(db.Db.set)
    mset = _call(db.Db.mset)
    delete = _call(db.Db.delete)
    add = _call(db.Db.add)
    incr = _call(db.Db.incr)
    decr = _call(db.Db.decr)
    expire = _call(db.Db.expire)
    persist = _call(db.Db.persist)
    delete_range = _call(db.Db.delete_range)
    run = _call(db.Db.run)
    run_many = _call(db.Db.run_many)
    begin = _make(db.Db.begin, Transaction)
    snapshot = _make(db.Db.snapshot, Snapshot)
    watch = _make(db.Db.watch, Watch)
    ping = _call(db.Db.ping)
    info = _call(db.Db.info)
    manifest = _call(db.Db.manifest)
    validate = _call(db.Db.validate)
    checkpoint = _call(db.Db.checkpoint)
    grow = _call(db.Db.grow)
    create_snapshot = _call(db.Db.create_snapshot)
    snapshots = _call(db.Db.snapshots)
    drop_snapshot = _call(db.Db.drop_snapshot)
    rollback = _call(db.Db.rollback)
    close = _call(db.Db.close)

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
