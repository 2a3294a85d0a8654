"""Queues, their jobs, and locks."""

from typing import Self

from .._core import lock, queue
from .._io.threads import finish
from .._layout import LockLease
from .wrappers import blocking, converted


class Job(queue.JobFacts):
    __doc__ = queue.Job.__doc__

    def __init__(self, core: queue.Job) -> None:
        super().__init__(core.id, core.value, core.attempts, core._lease)
        self._core = core

    done = blocking(queue.Job.done)
    extend = blocking(queue.Job.extend)
    release = blocking(queue.Job.release)


def _job(core: queue.Job | None) -> Job | None:
    return Job(core) if core else None


def _jobs(cores: list[queue.Job]) -> list[Job]:
    return list(map(Job, cores))


class Queue:
    __doc__ = queue.Queue.__doc__

    def __init__(self, core: queue.Queue) -> None:
        self.name = core.name
        self._core = core
        self._terms = core._terms

    def __repr__(self) -> str:
        return repr(self._core)

    put = blocking(queue.Queue.put)
    put_many = blocking(queue.Queue.put_many)
    take = converted(queue.Queue.take, _job)
    take_many = converted(queue.Queue.take_many, _jobs)
    counts = blocking(queue.Queue.counts)
    dead = converted(queue.Queue.dead, _jobs)
    retry = blocking(queue.Queue.retry)
    retry_all = blocking(queue.Queue.retry_all)
    discard = blocking(queue.Queue.discard)


class Lock:
    __doc__ = lock.Lock.__doc__

    def __init__(self, core: lock.Lock) -> None:
        self.name = core.name
        self._core = core

    def __repr__(self) -> str:
        return repr(self._core)

    @property
    def fence(self) -> int | None:
        """A number that is higher for each new holder, and stays the same through renewals."""
        return self._core.fence

    @property
    def held(self) -> bool:
        """Whether the lease still runs, by this machine's clock."""
        return self._core.held

    acquire = blocking(lock.Lock.acquire)
    renew = blocking(lock.Lock.renew)
    release = blocking(lock.Lock.release)

    def __enter__(self) -> Self:
        finish(self._core.__aenter__())
        return self

    def __exit__(self, *failure: object) -> None:
        finish(self._core.__aexit__(*failure))

    @property
    def _lease(self) -> LockLease:
        return self._core._lease
