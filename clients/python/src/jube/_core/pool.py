"""A lane for each caller at a time. It takes no lock: each use of the deque is atomic.

Calls, renewals and waits each have a bound of their own, so that none of them can starve the others.
"""

from collections import deque
from contextlib import suppress

from ..errors import AssertFailed, BadRequest, Error, Unreachable
from . import forks
from .call import Call, Command
from .dialer import Dialer
from .lane import MAX_BATCH, Lane
from .request import Request
from .runtime import Gate
from .wait import Wait

LONGEST_IDLE = 60
"""A spare connection that no call has needed for this many seconds is closed."""


class Pool:
    def __init__(self, dialer: Dialer, max_connections: int, max_waits: int) -> None:
        self.dialer = dialer
        self._gate = dialer.runtime.gate(max_connections)
        self._renewals = dialer.runtime.gate(max_connections)
        self._seats = dialer.runtime.gate(max_waits)
        self._idle: deque[Lane] = deque()
        self._closed = False

    def check_open(self) -> None:
        forks.notice()
        if self._closed:
            raise BadRequest("the client is closed")

    def close(self) -> None:
        self._closed = True
        while lane := self._take_idle():
            lane.close()

    async def call(
        self, message: Request | Command, gate: Gate | None = None, timeout: float | None = None
    ) -> Call:
        """`exchange` for one, which is the common case."""
        self.check_open()
        gate = gate or self._gate
        if not await gate.enter(timeout or self.dialer.timeout):
            raise self._crowded()
        try:
            lane = self._take_idle() or Lane(self.dialer)
            try:
                await lane.exchange([call := Call(message)], timeout)
                return call
            finally:
                self._put_back(lane)
        finally:
            gate.leave()

    async def renew(self, request: Request, timeout: float | None = None) -> Call:
        """Runs a transaction that keeps or ends a lease, and so must not wait behind other calls."""
        return await self.call(request, self._renewals, timeout)

    async def wait(self, request: Request, seconds: float) -> Call:
        """Runs a transaction that may wait. While `max_waits` others are parked, it polls instead."""
        if not seconds:
            return await self.call(request)
        call = Call(request)
        wait = call.wait = Wait(seconds)
        again = False
        lane = self._take_idle() or Lane(self.dialer)
        try:
            wait.parks = await self._seats.enter(0)
            while True:
                self.check_open()
                await (lane.exchange([call], again=again) if wait.parks else self._poll(lane, call, again))
                if not (wait.more and isinstance(call.outcome, AssertFailed)):
                    return call
                call.id, call.outcome, again = None, None, True
                if not wait.parks:
                    lane.close()
                    wait.parks = await self._seats.enter(wait.pause())
        except Error as cause:
            call.fail(cause)
            return call
        finally:
            if wait.parks:
                self._seats.leave()
            self._put_back(lane)

    async def _poll(self, lane: Lane, call: Call, again: bool) -> None:
        if not await self._gate.enter(self.dialer.timeout):
            raise self._crowded()
        try:
            await lane.exchange([call], again=again)
        finally:
            self._gate.leave()

    async def exchange(self, calls: list[Call]) -> None:
        """Ends every call, in order. An error means that none of them was sent."""
        self.check_open()
        if not await self._gate.enter(self.dialer.timeout):
            raise self._crowded()
        try:
            lane = self._take_idle() or Lane(self.dialer)
            try:
                for first in range(0, len(calls), MAX_BATCH):
                    if cause := await lane.exchange(calls[first : first + MAX_BATCH]):
                        _give_up(calls, first + MAX_BATCH, cause)
                        return
            finally:
                self._put_back(lane)
        finally:
            self._gate.leave()

    def _crowded(self) -> Error:
        return self.dialer.blame(Unreachable("no connection came free in time; see max_connections"))

    def _take_idle(self) -> Lane | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _put_back(self, lane: Lane) -> None:
        if self._idle:
            self._retire_oldest()
        self._idle.append(lane)
        if self._closed:
            self.close()

    def _retire_oldest(self) -> None:
        with suppress(IndexError):
            oldest = self._idle.popleft()
            if oldest.connection and oldest.connection.silence() < LONGEST_IDLE:
                self._idle.appendleft(oldest)
            else:
                oldest.close()


def _give_up(calls: list[Call], first_unsent: int, cause: Error) -> None:
    if all(call.id is None and not call.in_doubt for call in calls):
        raise cause
    for call in calls[first_unsent:]:
        call.fail(Unreachable(f"not sent, after this: {cause}"))
