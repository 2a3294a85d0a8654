"""Checks on what callers pass, made at the call, so that a mistake is raised where it was written."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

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


def many_keys(keys: Sequence[str]) -> tuple[list[bytes], list[int]]:
    """`key_bytes` of each, and their lengths."""
    try:
        encoded = list(map(str.encode, keys))
    except (TypeError, ValueError):
        encoded = list(map(key_bytes, keys))
    lengths = list(map(len, encoded))
    if any(not 0 < length <= MAX_KEY_BYTES for length in set(lengths)):
        encoded = list(map(key_bytes, keys))
    return encoded, lengths


def listed_keys(keys: tuple[Any, ...]) -> tuple[str, ...]:
    """As in redis-py, the first may be a collection of them."""
    if keys and not isinstance(keys[0], str | bytes | bytearray) and isinstance(keys[0], Iterable):
        return (*keys[0], *keys[1:])
    return keys


def pairs(mapping: Mapping[str, Value]) -> Iterable[tuple[str, Value]]:
    if not isinstance(mapping, Mapping):
        raise TypeError(f"mset takes a dict of keys and values, not {type(mapping).__name__}")
    return mapping.items()


def stored_value(value: object) -> Value:
    """The value as it would be read back. Nothing is converted that would come back as something else."""
    if type(value) is bytes or isinstance(value, str):
        return value
    if isinstance(value, (bytes, bytearray, memoryview)):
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


def negated(amount: int) -> int:
    return -integer("amount", amount, INT64)


def seconds(name: str, duration: Duration, may_be_zero: bool = False) -> float:
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    if not isinstance(duration, (int, float)):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {type(duration).__name__}")
    if not (duration > 0 or (may_be_zero and duration == 0)):
        raise ValueError(
            f"{name} must be {'at least' if may_be_zero else 'more than'} 0 seconds, not {duration}"
        )
    return duration


def wait_seconds(wait: Duration | None) -> float:
    if wait == 0:
        return 0
    if wait is True:
        raise TypeError("wait must be a number of seconds, or None to wait for ever")
    return math.inf if wait is None else float(min(seconds("wait", wait, may_be_zero=True), UINT64.stop))


def delay_ms(delay: Duration) -> int:
    return ttl_ms(delay, "delay") if seconds("delay", delay, may_be_zero=True) else 0


def one_ttl(ttl: Duration | None, ex: Duration | None) -> Duration | None:
    if ttl is not None and ex is not None:
        raise ValueError("ex is another name for ttl; give only one")
    return ex if ttl is None else ttl


def ttl_ms(ttl: Duration, name: str = "ttl") -> int:
    """Rounded up, and never 0, which to the store would mean "for ever"."""
    if type(ttl) is int and 0 < ttl < UINT32.stop:
        return ttl * 1000
    milliseconds = round(min(seconds(name, ttl) * 1000, UINT64.stop), 3)
    return integer(f"{name}, in milliseconds,", max(math.ceil(milliseconds), 1), UINT64)


def snapshot_name(name: str) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a snapshot's name must be a str, not {type(name).__name__}")
    return name.encode()
