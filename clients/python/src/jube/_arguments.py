"""Checks on what callers pass, made at the call, so that a mistake is raised where it was written."""

import math
import reprlib
from datetime import timedelta
from typing import TypeAlias

from ._model import Value
from .errors import InvalidKey, Overflow

Duration: TypeAlias = float | timedelta
"""A number is in seconds."""

INT64 = range(-(1 << 63), 1 << 63)
UINT64 = range(1 << 64)
UINT32 = range(1 << 32)
MAX_KEY_BYTES = 1024


def key_bytes(key: str) -> bytes:
    if not isinstance(key, str):
        raise TypeError(f"a key must be a str, not {type(key).__name__}")
    try:
        encoded = key.encode()
    except UnicodeEncodeError:
        raise InvalidKey(f"the key {reprlib.repr(key)} is not valid Unicode") from None
    if not encoded:
        raise InvalidKey("a key cannot be empty")
    if len(encoded) > MAX_KEY_BYTES:
        raise InvalidKey(
            f"the key {reprlib.repr(key)} has {len(encoded)} bytes; the limit is {MAX_KEY_BYTES}"
        )
    return encoded


def stored_value(value: object) -> Value:
    """The value as it would be read back. Nothing is converted that would come back as something else."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return integer("an integer value", value, INT64)
    raise TypeError(f"a value must be a str, bytes or an int, not {type(value).__name__}; convert it first")


def integer(name: str, number: int, allowed: range) -> int:
    if not isinstance(number, int):
        raise TypeError(f"{name} must be an int, not {type(number).__name__}")
    if not allowed.start <= number < allowed.stop:
        refusal = ValueError if number < allowed.start == 0 else Overflow
        raise refusal(f"{name} must be from {allowed.start} to {allowed.stop - 1}")
    return int(number)


def seconds(name: str, duration: Duration) -> float:
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    if not isinstance(duration, int | float):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {type(duration).__name__}")
    if not duration > 0:
        raise ValueError(f"{name} must be more than 0 seconds, not {duration}")
    return duration


def ttl_ms(ttl: Duration) -> int:
    """Rounded up, and never 0, which to the store would mean "for ever"."""
    milliseconds = round(min(seconds("ttl", ttl) * 1000, UINT64.stop), 3)
    return integer("ttl, in milliseconds,", max(math.ceil(milliseconds), 1), UINT64)


def snapshot_name(name: str) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a snapshot's name must be a str, not {type(name).__name__}")
    return name.encode()
