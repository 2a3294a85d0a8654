"""Job queues. The server decides everything, so this only names the operations."""

import reprlib
from collections.abc import Iterable
from time import monotonic
from typing import Any

from .. import _actions as do
from .._arguments import UINT64, Duration, delay_ms, integer, ttl_ms, wait_seconds
from .._layout import JobLease, QueueTerms
from .._model import JobRow, QueueCounts, Reply, Value
from .._txn import Txn
from .._wire.encode import Action, Op
from ..errors import AssertFailed, Error
from .pool import Pool
from .request import Request

MOST_JOBS = 1000
"""In one take."""
MOST_RETRIES = 256
"""In one transaction, so that it fits the log of the smallest store."""


class JobFacts:
    """What a job is, whichever client took it."""

    def __init__(self, id: int, value: Value, attempts: int, lease: JobLease) -> None:
        self.id = id
        self.value = value
        self.attempts = attempts
        """How often it has been taken, this time included."""
        self._held = lease

    @property
    def _lease(self) -> JobLease:
        return self._held

    def __repr__(self) -> str:
        return f"<Job {self.id}, attempt {self.attempts}: {reprlib.repr(self.value)}>"


class Job(JobFacts):
    """A job under a lease. If that ends the job is offered again, and once another has it, `LeaseLost`."""

    def __init__(self, pool: Pool, terms: QueueTerms, row: JobRow) -> None:
        id, value, attempts, lease = row
        super().__init__(id, value, attempts, JobLease(terms.keys, id, lease))
        self._pool = pool

    async def done(self, txn: Txn | None = None) -> Reply:
        """Removes the job and runs `txn`, both or neither. Returns the results of `txn`."""
        # First, so that a lost lease is not hidden by an assertion that fails because of it.
        done = self._op(do.FINISH_JOB, 0)
        call = await self._pool.call(Request((done,)) if txn is None else Request.of(txn, done))
        if isinstance(error := call.outcome, Error):
            error.op = error.op - 1 if error.op else None
            raise error
        return Reply(call.outcome[1:], call.revision, call.replayed)

    async def extend(self, lease: Duration) -> None:
        """Has the lease end this long from now."""
        (await self._pool.renew(Request((self._op(do.EXTEND_JOB, ttl_ms(lease, "lease")),)))).result()

    async def release(self, delay: Duration = 0) -> None:
        """Gives the job back, to be offered again after `delay`; or, after its last attempt, to be dead."""
        (await self._pool.call(Request((self._op(do.RELEASE_JOB, delay_ms(delay)),)))).result()

    def _op(self, action: Action, ms: int) -> Op:
        keys, job, lease = self._held
        return action, keys, (job, lease, ms), b""


class Queue:
    """Jobs that are offered in order of readiness, each to one worker at a time, until one finishes it."""

    def __init__(self, pool: Pool, name: str, prefix: str, max_attempts: int | None) -> None:
        self.name = name
        self._pool = pool
        self._terms = QueueTerms.of(name, prefix, max_attempts)

    def __repr__(self) -> str:
        return f"<Queue {self.name!r}>"

    async def put(self, value: Value, *, delay: Duration = 0) -> int:
        """Adds a job that is ready after `delay`, and returns its id."""
        return (await self.put_many((value,), delay=delay))[0]

    async def put_many(self, values: Iterable[Value], *, delay: Duration = 0) -> list[int]:
        """Adds jobs, all or none, and returns their ids."""
        if isinstance(values, str | bytes | bytearray):
            raise TypeError("put_many takes a list of values; for one, use put")
        txn = Txn()
        for value in values:
            txn.enqueue(self, value, delay=delay)
        return await self._run(Request.of(txn))

    async def take(self, *, lease: Duration = 30, wait: Duration | None = 0) -> Job | None:
        """Leases the job that has been ready longest. Returns None if there was none within `wait`."""
        jobs = await self.take_many(1, lease=lease, wait=wait)
        return jobs[0] if jobs else None

    async def take_many(self, limit: int, *, lease: Duration = 30, wait: Duration | None = 0) -> list[Job]:
        """As `take`, for up to `limit` jobs, at most 1,000. It waits only for the first."""
        if not isinstance(limit, int) or not 0 < limit <= MOST_JOBS:
            raise ValueError(f"limit must be from 1 to {MOST_JOBS}, not {limit!r}")
        terms = self._terms
        request = Request(((do.TAKE, terms.keys, (limit, terms.max_attempts, ttl_ms(lease, "lease")), b""),))
        until = monotonic() + (left := wait_seconds(wait))
        while True:
            call = await self._pool.wait(request, left)
            if isinstance(call.outcome, AssertFailed):
                return []
            # A take may find only jobs to bury, and a resent one may find that its jobs have passed on.
            if rows := call.result()[0]:
                return [Job(self._pool, terms, row) for row in rows]
            left = max(until - monotonic(), 0)

    async def counts(self) -> QueueCounts:
        """How many jobs are in each state. A long queue is counted page by page, as work goes on."""
        pages = [counts for _, counts in await self._list(do.COUNT_JOBS)]
        totals = {
            state: sum(page[state] for page in pages) for state in ("ready", "delayed", "taken", "dead")
        }
        return QueueCounts(**totals, oldest_ms=max(page["oldest_ms"] for page in pages))

    async def dead(self) -> list[Job]:
        """The jobs that have used up their attempts, for `retry` or `discard`."""
        return [
            Job(self._pool, self._terms, row) for rows, _ in await self._list(do.LIST_DEAD) for row in rows
        ]

    async def retry(self, id: int) -> bool:
        """Makes a dead job ready, with no attempts. Returns whether there was such a one."""
        return await self._update(do.RETRY_JOB, [integer("id", id, UINT64)]) > 0

    async def retry_all(self) -> int:
        """Makes every dead job ready, and returns how many there were."""
        retried = after = 0
        while True:
            rows, _, after = await self._page(do.LIST_DEAD, after)
            for first in range(0, len(rows), MOST_RETRIES):
                retried += await self._update(
                    do.RETRY_JOB, [row[0] for row in rows[first : first + MOST_RETRIES]]
                )
            if not after:
                return retried

    async def discard(self, id: int) -> bool:
        """Removes a job, whatever its state. Returns whether there was one."""
        return await self._update(do.DISCARD_JOB, [integer("id", id, UINT64)]) > 0

    async def _update(self, action: Action, ids: list[int]) -> int:
        return sum(await self._run(Request([(action, self._terms.keys, (id,), b"") for id in ids])))

    async def _list(self, action: Action) -> list[tuple[list[JobRow], dict[str, int]]]:
        pages, after = [], 0
        while True:
            rows, counts, after = await self._page(action, after)
            pages.append((rows, counts))
            if not after:
                return pages

    async def _page(self, action: Action, after: int) -> tuple[list[JobRow], dict[str, int], int]:
        """With the id after which the next page starts, or 0."""
        rows, counts, last = (await self._run(Request([(action, self._terms.keys, (after,), b"")])))[0]
        return rows, counts, last if last > after else 0

    async def _run(self, request: Request) -> list[Any]:
        results: list[Any] = (await self._pool.call(request)).result()
        return results
