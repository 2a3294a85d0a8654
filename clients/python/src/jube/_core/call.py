"""One request on its way, and what may honestly be said of its outcome."""

from typing import Any, NamedTuple

from .._model import Reply
from .._wire.decode import Answer, Response
from .._wire.frame import MALFORMED, malformed
from .._wire.results import TxnResponse
from .._wire.templates import Table
from ..errors import (
    AssertFailed,
    Error,
    InvalidKey,
    LeaseLost,
    NotWritable,
    OutcomeUnknown,
    Overflow,
    Unsupported,
    WrongType,
)
from .connection import out_of_turn
from .request import Request
from .wait import Wait

_FINAL = (AssertFailed, WrongType, Overflow, LeaseLost, InvalidKey, NotWritable)
"""Refusals that hold for every copy: the server remembers them under the token, or would give them to any."""


class Command(NamedTuple):
    """A request that is no transaction."""

    table: Table
    answer: str = "DoneResponse"
    writes: bool = False
    slow: bool = False
    """Its work grows with the store, so that no time-out fits it."""


class Call:
    id: int | None = None
    """Its id on the present connection, once it is queued there."""
    in_doubt = False
    """A copy went out on a connection that was lost, so it may have run, or may yet."""
    outcome: Any = None
    """A transaction's results, a command's fields, or an Error. None while the call is open."""
    revision = 0
    replayed = False
    wait: Wait | None = None
    waited = 0.0
    """Unless it was replayed, it ran no sooner than this many seconds after its wait began."""

    def __init__(self, message: Request | Command) -> None:
        self.message = message
        self.writes = message.writes

    def answer(self, response: Response) -> None:
        """Takes the server's reply. An error means that the server is not to be believed."""
        message = self.message
        if isinstance(response, TxnResponse) and isinstance(message, Request):
            self.revision, self.replayed = response.revision, response.replayed
            if self.wait:
                self.waited = self.wait.sent_after + response.waited_ms / 1000
            # A replayed reply has no records, which a caller who gave no token would take for absent.
            if response.replayed and message.reads and not message.token:
                self.outcome = _reads_lost(response.revision)
                return
            try:
                self.outcome = message.results(response)
            except MALFORMED as cause:
                raise malformed() from cause
        elif isinstance(response, _FINAL):
            self.outcome = response
        elif isinstance(response, Error):
            if isinstance(response, Unsupported):
                response.args = (f"{response}; the server is too old for this call, so upgrade jubed",)
            self.fail(response)
        elif (
            isinstance(response, Answer) and isinstance(message, Command) and response.name == message.answer
        ):
            self.outcome = response.fields
        else:
            raise out_of_turn()

    def fail(self, cause: Error) -> None:
        self.outcome = cause
        if self.writes and self.in_doubt:
            self.outcome = OutcomeUnknown(
                f"{cause}; the write was sent, and may or may not have taken effect"
            )
            self.outcome.__cause__ = cause

    def result(self) -> Any:
        if isinstance(self.outcome, Error):
            raise self.outcome
        return self.outcome

    def reply(self) -> Reply:
        return Reply(self.result(), self.revision, self.replayed)


def _reads_lost(revision: int) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"the transaction committed at revision {revision}, but the records that it read were lost with the "
        "connection; to be safe from that, read inside transact"
    )
