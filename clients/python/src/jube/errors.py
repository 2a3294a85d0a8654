"""One class for each kind of error, named as in the protocol.

After `Io` and `OutcomeUnknown` a write may have committed; after any other it has not.
"""


class Error(Exception):
    """The base of all of Jube's errors."""

    op: int | None = None
    """The index of the operation at fault, where there is one."""


class Internal(Error):
    """A fault in Jube itself, or an error that this client does not know."""


class BadFrame(Error):
    """Bytes that are not a message of the protocol."""


class Unsupported(Error):
    """A request or a reply that the other side does not know."""


class BadRequest(Error):
    """Well formed but meaningless, such as a call on a closed client."""


class UnknownId(Error):
    """An operation names a key or range that its transaction did not declare."""


class NotWritable(Error):
    """A write to a snapshot."""


class InvalidKey(Error, ValueError):
    """A key that is empty, over 1,024 bytes or not UTF-8."""


class AssertFailed(Error):
    """An assertion did not hold; `op` says which."""


class WrongType(Error):
    """An addition to a value that is not an integer."""


class Overflow(Error):
    """An integer, a sum or a time to live does not fit 64 bits."""


class TooLarge(Error):
    """Past a stated limit."""


class Full(Error):
    """The file has no room. Reads and deletes still work."""


class Corrupt(Error):
    """The store is damaged where the request touched it."""


class Io(Error):
    """The server's disk failed. A write may or may not have committed."""


class ReadOnly(Error):
    """The store stopped writing after an I/O error or damage."""


class Unauthorized(Error):
    """The access token is missing, wrong, or does not allow this."""


class Busy(Error):
    """The server has too many connections, or is shutting down."""


class NoSuchSnapshot(Error):
    """No snapshot has that name."""


class HistoryGone(Error):
    """A watch needs changes that the log no longer holds, or that were rolled back."""

    oldest_revision: int = 0
    """The oldest revision after which a watch can start."""


class AlreadyExists(Error):
    """A snapshot of that name exists."""


class LeaseLost(Error):
    """A lock or a job is no longer the caller's."""


class Unreachable(Error, ConnectionError):
    """The server could not be reached, or did not answer a request that writes nothing."""


class OutcomeUnknown(Error):
    """A write was sent, and no answer came. It is no `ConnectionError`, lest it be retried blindly."""


class Conflict(Error):
    """What a transaction read has changed, and `transact` has run out of attempts."""
