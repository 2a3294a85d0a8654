"""A watch on a connection of its own.

When that is lost, a new one starts after the last commit or mark delivered, so nothing is missed or repeated.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Lock
from time import monotonic
from typing import Any, Self

from .._model import Change, Commit
from .._ranges import KeyRange
from .._wire.decode import Answer, WatchCommit
from .._wire.templates import Table
from ..errors import BadRequest, Error
from . import forks
from .backoff import reconnect_pauses
from .call import Command
from .connection import Connection, out_of_turn, timed_out
from .dialer import Dialer
from .lane import Lane
from .resource import Resource, known

LEAST_PATIENCE = 8
"""A server's marks can be four seconds apart, so however short the time-out, it gets this long."""
LONGEST_WAIT = 0.25
"""How soon a waiting reader notices that someone else has closed the watch."""


@dataclass
class _Outage:
    deadline: float
    pauses: Iterator[float]
    next_attempt: float = 0


class Watch(Resource):
    """Iterates over the durable commits that change the watched keys, in order, until it is closed."""

    def __init__(self, dialer: Dialer, keys: KeyRange, after: int | None) -> None:
        self._dialer = dialer
        self._keys = keys
        self._position: tuple[int | None, bytes | None] = after, None
        """The revision to resume after, and the bookmark by which a server can tell if that is its own."""
        self._started = False
        self._closed = False
        self._in_use = Lock()
        self._connection: Connection | None = None
        self._partial: list[Change] = []
        """The parts so far of a commit that takes several frames."""
        self._outage: _Outage | None = None
        forks.in_child(self._after_fork)

    @property
    def revision(self) -> int:
        """Everything up to here has been delivered, so a later watch can start after it."""
        return known(self._position[0])

    async def poll(self, timeout: float | None = 0) -> Commit | None:
        """The next commit, or None if none comes within `timeout` seconds or the watch is closed."""
        until = math.inf if timeout is None else monotonic() + timeout
        forks.notice()
        if not self._in_use.acquire(blocking=False):
            raise BadRequest("another thread or task is reading this watch; give each its own")
        try:
            await self._open()
            while not self._closed:
                commit = await self._step(min(until, monotonic() + LONGEST_WAIT))
                if commit or monotonic() >= until:
                    return commit
            return None
        finally:
            self._in_use.release()
            if self._closed:
                self._disconnect()

    async def close(self) -> None:
        """Ends the watch. Another thread or task may call this to end a loop over it."""
        self._closed = True
        if not self._in_use.locked():
            self._disconnect()

    def _after_fork(self) -> None:
        """The child goes on from the same place, on a connection of its own."""
        self._in_use, self._connection, self._partial, self._outage = Lock(), None, [], None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Commit:
        if commit := await self.poll(None):
            return commit
        raise StopAsyncIteration

    def _request(self) -> Table:
        after, bookmark = self._position
        fields = {"start": self._keys.start, "end": self._keys.end, "after": after, "bookmark": bookmark}
        return Table("WatchRequest", fields)

    async def _open(self) -> None:
        if not (self._started or self._closed):
            lane = Lane(self._dialer)
            self._mark((await lane.call(Command(self._request(), "WatchStarted"))).result())
            self._connection, self._started = lane.connection, True

    def _mark(self, fields: dict[str, Any]) -> None:
        self._position = fields["revision"], fields["bookmark"]

    async def _step(self, until: float) -> Commit | None:
        dialer = self._dialer
        if self._outage and monotonic() < self._outage.next_attempt:
            await dialer.runtime.sleep(min(self._outage.next_attempt, until) - monotonic())
            return None
        try:
            commit = await self._listen(self._connection or await self._resume(), until)
        except Error as cause:
            self._disconnect()
            self._outage = self._outage or _Outage(dialer.deadline(), reconnect_pauses())
            if not dialer.may_retry(cause) or monotonic() >= self._outage.deadline:
                self._outage = None
                dialer.blame(cause)
                raise
            self._outage.next_attempt = monotonic() + next(self._outage.pauses)
            return None
        except BaseException as interruption:
            if not isinstance(interruption, dialer.runtime.cancellations):
                self._disconnect()
            raise
        self._outage = None
        return commit

    async def _resume(self) -> Connection:
        deadline = self._dialer.deadline()
        connection = await self._dialer.dial(deadline)
        try:
            self._mark(await connection.ask(self._request(), "WatchStarted", deadline))
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        return connection

    async def _listen(self, connection: Connection, until: float) -> Commit | None:
        while received := await connection.receive(until):
            match received[1]:
                case WatchCommit(revision, changes, continued, bookmark):
                    self._partial += changes
                    if not continued:
                        commit = Commit(revision, self._partial)
                        self._position, self._partial = (revision, bookmark), []
                        return commit
                case Answer("WatchProgress", mark):
                    self._mark(mark)
                case Error() as end:
                    raise end
                case _:
                    raise out_of_turn()
        if connection.silence() >= max(self._dialer.timeout, LEAST_PATIENCE):
            raise timed_out()
        return None

    def _disconnect(self) -> None:
        connection, self._connection, self._partial = self._connection, None, []
        if connection:
            connection.close()
