"""Where queues and locks keep their keys, and how an operation names one."""

from typing import NamedTuple, Protocol

from ._arguments import UINT32, integer, key_bytes
from ._ranges import KeyRange
from .errors import LeaseLost

PREFIX = "_jube/"


class QueueKeys(KeyRange):
    """A range that a transaction declares once, however many of its operations use it."""

    __slots__ = ()


class QueueTerms(NamedTuple):
    keys: QueueKeys
    max_attempts: int

    @staticmethod
    def of(name: str, prefix: str = PREFIX, max_attempts: int | None = None) -> "QueueTerms":
        _check("queue", name, prefix)
        if max_attempts == 0:
            raise ValueError("max_attempts must be at least 1, or None for no limit")
        stem = key_bytes(f"{prefix}queue/{name.replace('%', '%25').replace('/', '%2F')}")
        return QueueTerms(
            QueueKeys(stem + b"/", stem + b"0"), integer("max_attempts", max_attempts or 0, UINT32)
        )


class LockKeys(NamedTuple):
    key: bytes
    counter: bytes

    @staticmethod
    def of(name: str, prefix: str) -> "LockKeys":
        _check("lock", name, prefix)
        return LockKeys(key_bytes(f"{prefix}lock/{name}"), key_bytes(f"{prefix}lock/"))


class JobLease(NamedTuple):
    queue: QueueKeys
    job: int
    lease: int


class LockLease(NamedTuple):
    key: bytes
    fence: int


class AnyQueue(Protocol):
    """A `Queue`, blocking or not."""

    @property
    def _terms(self) -> QueueTerms: ...


class Leased(Protocol):
    """A `Job` or a `Lock`, blocking or not."""

    @property
    def _lease(self) -> JobLease | LockLease: ...


def terms_of(queue: str | AnyQueue) -> QueueTerms:
    return queue._terms if hasattr(queue, "_terms") else QueueTerms.of(queue)


def lease_of(held: Leased) -> JobLease | LockLease:
    if not hasattr(type(held), "_lease"):
        raise TypeError(f"expected a lock from db.lock or a job from take, not {type(held).__name__}")
    return held._lease


def not_acquired(name: str) -> LeaseLost:
    return LeaseLost(f"the lock {name!r} is not held; call acquire first, and see that it gives True")


def _check(what: str, name: str, prefix: str) -> None:
    for label, text in [(f"a {what}'s name", name), ("prefix", prefix)]:
        if not isinstance(text, str):
            raise TypeError(f"{label} must be a str, not {type(text).__name__}")
    if not name:
        raise ValueError(f"a {what}'s name cannot be empty")
