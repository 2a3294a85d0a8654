"""A lane for each caller at a time, up to a bound. It takes no lock: each use of the deque is atomic."""

from collections import deque
from contextlib import suppress

from ..errors import BadRequest, Error, Unreachable
from . import forks
from .call import Call, Command
from .dialer import Dialer
from .lane import MAX_BATCH, Lane
from .request import Request

LONGEST_IDLE = 60
"""A spare connection that no call has needed for this many seconds is closed."""


class Pool:
    def __init__(self, dialer: Dialer, max_connections: int) -> None:
        self.dialer = dialer
        self._gate = dialer.runtime.gate(max_connections)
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

    async def call(self, message: Request | Command) -> Call:
        """`exchange` for one, which is the common case."""
        self.check_open()
        if not await self._gate.enter(self.dialer.timeout):
            raise self._crowded()
        try:
            lane = self._take_idle() or Lane(self.dialer)
            try:
                await lane.exchange([call := Call(message)])
                return call
            finally:
                self._put_back(lane)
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
