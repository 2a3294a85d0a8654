"""A connection with the retry tokens that outlive it, for one caller at a time.

There is a token for each place in a batch, under a sequence that rises with each batch, so what a server
remembers follows the callers, not the load. A batch takes effect in order, or says that it could not, even
when part of it is resent while the first copies are still on their way.
"""

import math
import os
import time

from .._wire.decode import Response
from ..errors import Busy, Error, TooLarge, Unreachable
from . import forks
from .backoff import reconnect_pauses
from .call import Call, Command
from .connection import Connection, out_of_turn, timed_out
from .dialer import Dialer
from .request import Request

MAX_BATCH = 512
"""The most requests in flight on one lane, and so the most tokens that it uses."""
MAX_UNSENT_BYTES = 1 << 20
TRUSTED_FOR_READS, TRUSTED_FOR_WRITES = 1, 0.0005
"""For how many seconds after an answer a connection is used unchecked. If it has closed, a read is simply
sent again, but a write is in doubt until the server is back."""


class Lane:
    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self.connection: Connection | None = None
        self.view = 0
        """The view that requests read from, if any. A view lives on one connection, so there is no other."""
        self._token_stem = os.urandom(16)
        self._sequence = 0
        self._retry_window = math.inf
        self._started = 0.0, 0.0
        self._deadline = 0.0
        forks.in_child(self._after_fork)

    def _after_fork(self) -> None:
        """A call in progress, if a signal's handler forked, is the parent's to resend."""
        self.connection, self._token_stem, self._deadline = None, os.urandom(16), 0

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close()

    async def call(self, message: Request | Command) -> Call:
        call = Call(message)
        await self.exchange([call])
        return call

    async def exchange(
        self, calls: list[Call], timeout: float | None = None, again: bool = False
    ) -> Error | None:
        """Ends every call. Returns why the server was given up on, if it was; the calls have that too.

        `again` is for the later slices of a wait, which all go under one token and sequence.
        """
        dialer = self._dialer
        self._sequence += not again
        now = time.monotonic()
        self._started, self._deadline = (now, time.time()), now + (timeout or dialer.timeout)
        pauses = refusal = None
        while True:
            try:
                await self._attempt(calls)
                return None
            except Error as error:
                self.close()
                # A cluster without a leader says so every few seconds, and the time may run out in between.
                if isinstance(error, Busy):
                    refusal = str(error)
                elif refusal and isinstance(error, Unreachable):
                    error.args = (f"{error}; before that it said: {refusal}",)
                cause = dialer.blame(error)
            except BaseException as interruption:
                if not (self.view and isinstance(interruption, dialer.runtime.cancellations)):
                    self.close()
                raise
            unanswered = [call for call in calls if call.outcome is None]
            for call in unanswered:
                # Busy, about the whole connection, is the server's word that it ran nothing further.
                call.in_doubt |= call.id is not None and not isinstance(cause, Busy)
                call.id = None
            pauses = pauses or reconnect_pauses()
            pause = next(pauses)
            retry = dialer.may_retry(cause) and not self.view and time.monotonic() + pause < self._deadline
            for call in _unsafe_to_resend(calls) if retry else unanswered:
                call.fail(cause)
            if not any(call.outcome is None for call in calls):
                return cause
            await dialer.runtime.sleep(pause)

    async def _attempt(self, calls: list[Call]) -> None:
        last_write, resends_write = -1, False
        for place, call in enumerate(calls):
            if call.writes:
                last_write = place
                resends_write |= call.in_doubt and call.outcome is None
        connection = self.connection
        if connection and connection.lookout and not self.view and connection.lookout.is_outdated():
            self.close()
            connection = None
        trusted = TRUSTED_FOR_READS if last_write < 0 else TRUSTED_FOR_WRITES
        if not (connection and self._dialer.retry and connection.silence() < trusted):
            connection = await self._connect()
        # The other half of the window is for the copy to get there.
        if resends_write and self._elapsed() >= self._retry_window / 2:
            self._deadline = 0
            raise Unreachable(
                "the connection was lost, and the server's retry window is too far gone to resend"
            )
        queued, count = 0, len(calls)
        for awaited, call in enumerate(calls):
            while queued < count and (queued <= awaited or len(connection.unsent) < MAX_UNSENT_BYTES):
                if calls[queued].outcome is None:
                    self._queue(connection, calls[queued], queued, queued < last_write)
                queued += 1
            while call.outcome is None:
                reply = connection.take() if awaited else None
                reply = reply or await connection.receive(math.inf if call.message.slow else self._deadline)
                if reply is None:
                    raise timed_out()
                if reply[0] == call.id:
                    call.answer(reply[1])
                    self._deadline = connection.last_heard + self._dialer.timeout
                else:
                    self._check_stray(*reply, call)

    def _elapsed(self) -> float:
        """Counts the time that this machine sleeps too, which the monotonic clock alone does not."""
        return max(time.monotonic() - self._started[0], time.time() - self._started[1])

    def _check_stray(self, answered: int, response: Response, awaited: Call) -> None:
        """Only a reply whose caller was cancelled may be passed over."""
        if answered == 0 and isinstance(response, Error):
            raise response
        if not (self.view and awaited.id and 0 < answered < awaited.id):
            raise out_of_turn()

    async def _connect(self) -> Connection:
        if self.connection and not self.view and self.connection.is_stale():
            self.close()
        if not self.connection:
            if self.view:
                raise Unreachable("the snapshot ended with its connection, or at a fork; open it again")
            self.connection = await self._dialer.dial(self._deadline)
            self._retry_window = min(self._retry_window, self.connection.retry_window)
        return self.connection

    def _queue(self, connection: Connection, call: Call, place: int, write_follows: bool) -> None:
        message = call.message
        if isinstance(message, Command):
            name, body = message.table.name, message.table.piece()
        elif call.writes and self._dialer.retry and not self.view:
            # This has a refusal remembered. Without that, a write refused in its turn could succeed when
            # resent, after the writes that were meant to follow it.
            resent = call.in_doubt or write_follows
            token = self._token_stem + place.to_bytes(2)
            name, body = message.name, message.body(0, token, self._sequence, resent)
        else:
            name, body = message.name, message.body(self.view, None, 0, False)
        if call.wait:
            name, body = "WaitRequest", call.wait.next_slice(body, self._retry_window)
            self._deadline = call.wait.slice_end + self._dialer.timeout
        try:
            call.id = connection.queue(name, body)
        except TooLarge as refusal:
            call.fail(refusal)


def _unsafe_to_resend(calls: list[Call]) -> list[Call]:
    """Commands have no tokens, and a read that ran again might see the writes that follow it."""
    last_write = max((place for place, call in enumerate(calls) if call.writes and call.in_doubt), default=0)
    return [
        call
        for place, call in enumerate(calls)
        if call.outcome is None and call.in_doubt
        if (call.writes if isinstance(call.message, Command) else not call.writes and place < last_write)
    ]
