"""One request on its way, and what may honestly be said of its outcome."""

from typing import Any, NamedTuple

from .._txn import Request
from .._wire.decode import Answer, Response, TxnResponse
from .._wire.encode import Table
from ..errors import AssertFailed, Error, InvalidKey, NotWritable, OutcomeUnknown, Overflow, WrongType
from .connection import out_of_turn

_FINAL = (AssertFailed, WrongType, Overflow, InvalidKey, NotWritable)
"""Refusals that hold for every copy: the server remembers them under the token, or would give them to any."""


class Command(NamedTuple):
    """A request that is no transaction."""

    table: Table
    answer: str = "DoneResponse"
    writes: bool = False
    slow: bool = False
    """Its work grows with the store, so that no time-out fits it."""


class Call:
    def __init__(self, message: Request | Command) -> None:
        self.message = message
        self.writes = message.writes
        self.slow = isinstance(message, Command) and message.slow
        self.id: int | None = None
        """Its id on the present connection, once it is queued there."""
        self.in_doubt = False
        """A copy went out on a connection that was lost, so it may have run, or may yet."""
        self.outcome: Any = None
        """A transaction's Reply, a command's fields, or an Error."""

    @property
    def is_open(self) -> bool:
        return self.outcome is None

    def answer(self, response: Response) -> None:
        """Takes the server's reply. An error means that the server is not to be believed."""
        match self.message, response:
            case _, refusal if isinstance(refusal, _FINAL):
                self.outcome = refusal
            case _, Error() as refusal:
                self.fail(refusal)
            case Command(answer=expected), Answer(name, fields) if name == expected:
                self.outcome = fields
            case Request() as request, TxnResponse() as reply if len(reply.results) == len(request.ops):
                # A replayed reply has no records, which a caller who gave no token would take for absent.
                incomplete = reply.replayed and request.reads and not request.has_token
                self.outcome = _reads_lost(reply.revision) if incomplete else request.reply(reply)
            case _:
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


def _reads_lost(revision: int) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"the transaction committed at revision {revision}, but the records that it read were lost with the "
        "connection; to be safe from that, read inside transact"
    )
