"""Locks. A holder reckons its lease from before it asked, so it never counts on one that has ended."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Self

from .. import _actions as do
from .._arguments import Duration, ttl_ms, wait_seconds
from .._layout import LockKeys, LockLease, not_acquired
from .._wire.encode import Op
from ..errors import AssertFailed, Error, LeaseLost
from . import forks
from .pool import Pool
from .request import Request
from .runtime import Gate

ROUNDING = 0.001
"""The server counts in milliseconds."""
RENEWALS_PER_LEASE = 3
LONGEST_PAUSE = 86400

# Where it can, on a clock that goes on while the machine sleeps.
_now: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)


@dataclass
class _Tenure:
    fence: int
    until: float
    lost: bool = False
    released: bool = False
    inherited: bool = False
    """This process is a fork of the holder."""

    def left(self) -> float:
        return 0 if self.lost or self.released or self.inherited else max(self.until - _now(), 0)


class Lock:
    """A lock that frees itself `ttl` after its last renewal.

    As a context manager it waits for its turn, renews in the background, and releases at the end. If it is
    lost meanwhile, `held` turns false, `on_lost` is called, and the end of the block raises `LeaseLost`. A
    holder can always stall past its lease, so guard writes with `Txn.assert_held`, or pass on `fence`.
    """

    def __init__(
        self, pool: Pool, name: str, prefix: str, ttl: Duration, on_lost: Callable[[], object] | None
    ) -> None:
        self.name = name
        self._pool = pool
        self._keys = LockKeys.of(name, prefix)
        self._ttl_ms = ttl_ms(ttl)
        self._ttl = self._ttl_ms / 1000 - ROUNDING
        self._on_lost = on_lost
        self._tenure: _Tenure | None = None
        self._one_block = pool.dialer.runtime.gate(1)
        """Threads or tasks that share this object must not meet each other's fence."""
        self._block_ended: Gate | None = None
        forks.in_child(self._after_fork)

    def __repr__(self) -> str:
        return f"<Lock {self.name!r}, {f'held with fence {self.fence}' if self.held else 'not held'}>"

    @property
    def fence(self) -> int | None:
        """A number that is higher for each new holder, and stays the same through renewals."""
        return self._tenure.fence if self._tenure else None

    @property
    def held(self) -> bool:
        """Whether the lease still runs, by this machine's clock."""
        return self._tenure is not None and self._tenure.left() > 0

    async def acquire(self, *, wait: Duration | None = 0) -> bool:
        """Takes the lock if it is free or comes free within `wait`, which is for ever if None."""
        until = time.monotonic() + (left := wait_seconds(wait))
        request = Request(((do.ACQUIRE, self._keys, (self._ttl_ms,), b""),))
        while True:
            asked = _now()
            call = await self._pool.wait(request, left)
            if isinstance(call.outcome, AssertFailed):
                return False
            tenure = _Tenure(call.result()[0], asked + call.waited + self._ttl)
            with suppress(LeaseLost):
                if call.replayed or tenure.left() < self._ttl / 2:
                    await self._renew(tenure)
                self._tenure = tenure
                return True
            left = max(until - time.monotonic(), 0)

    async def renew(self) -> None:
        """Has the lease end `ttl` from now, or raises `LeaseLost`."""
        await self._renew(self._own_tenure())

    async def release(self) -> None:
        """Frees the lock, or raises `LeaseLost` if it was not held until now."""
        await self._release(self._own_tenure())

    async def __aenter__(self) -> Self:
        runtime = self._pool.dialer.runtime
        await self._one_block.enter(None)
        try:
            await self.acquire(wait=None)
            ended = runtime.gate(1)
            await ended.enter(0)
            runtime.start(self._keep(self._own_tenure(), ended), f"jube lock {self.name!r}")
            self._block_ended = ended
        except BaseException:
            self._one_block.leave()
            raise
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        tenure, ended = self._tenure, self._block_ended
        if tenure is None or ended is None:
            return
        try:
            ended.leave()
            if tenure.released:
                return
            left = tenure.left()
            # If the server cannot be told, the lock frees itself.
            with suppress(Error):
                await self._release(tenure, max(left, self._ttl / RENEWALS_PER_LEASE))
            if (tenure.lost or not left) and failure is None:
                raise LeaseLost(f"the lock {self.name!r} was lost before the end of the block")
        finally:
            self._block_ended = None
            self._one_block.leave()

    @property
    def _lease(self) -> LockLease:
        if self._tenure is None:
            raise not_acquired(self.name)
        return LockLease(self._keys.key, self._tenure.fence)

    def _own_tenure(self) -> _Tenure:
        forks.notice()
        if self._tenure is None:
            raise not_acquired(self.name)
        if self._tenure.inherited:
            raise LeaseLost(f"the lock {self.name!r} stayed with the process that forked this one")
        return self._tenure

    def _after_fork(self) -> None:
        self._block_ended = None
        if self._tenure:
            self._tenure.inherited = True

    async def _keep(self, tenure: _Tenure, block_ended: Gate) -> None:
        """Renews until the block ends, and tells of a loss as soon as the lease can have run out."""
        period = self._ttl / RENEWALS_PER_LEASE
        pause = tenure.left() - self._ttl + period
        while not await block_ended.enter(min(max(pause, 0), LONGEST_PAUSE)) and not tenure.released:
            if not (left := tenure.left()):
                tenure.lost = True
                logging.getLogger("jube").warning("the lock %r is lost", self.name)
                if self._on_lost:
                    self._on_lost()
                return
            try:
                # Not all of what is left, so that a connection that hangs leaves time for another.
                await self._renew(tenure, min(left, period))
                pause = tenure.left() - self._ttl + period
            except Error:
                pause = min(tenure.left(), period / 10)

    async def _renew(self, tenure: _Tenure, timeout: float | None = None) -> None:
        asked = _now()
        await self._if_held(tenure, (do.EXPIRE, self._keys.key, (self._ttl_ms,), b""), timeout)
        tenure.until = asked + self._ttl

    async def _release(self, tenure: _Tenure, timeout: float | None = None) -> None:
        tenure.released = True
        await self._if_held(tenure, (do.DELETE, self._keys.key, (), b""), timeout)

    async def _if_held(self, tenure: _Tenure, op: Op, timeout: float | None) -> None:
        request = Request(((do.ASSERT_HELD, self._keys.key, (tenure.fence,), b""), op))
        call = await self._pool.renew(request, timeout)
        # A renewal that crosses the release finds the lock gone, which is no loss.
        tenure.lost |= isinstance(call.outcome, LeaseLost) and (op[0] is do.DELETE or not tenure.released)
        call.result()
