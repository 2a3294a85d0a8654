"""Warnings about calls that are valid, and that someone who comes from Redis or jubectl means otherwise."""

import reprlib
import sys
import warnings
from types import FrameType


def check_prefix(prefix: str) -> None:
    if "*" in prefix:
        _warn(
            f"the prefix {reprlib.repr(prefix)} is not a pattern: its * matches only a *. "
            f"Did you mean prefix={_stem(prefix)}?"
        )


def check_watched_key(key: str) -> None:
    if "*" in key or key.endswith((":", "/")):
        _warn(f"this watches only the key {reprlib.repr(key)}. Did you mean watch(prefix={_stem(key)})?")


def check_undeleted_key(key: str) -> None:
    if key.endswith("*"):
        _warn(
            f"there is no key {reprlib.repr(key)}, and delete takes no patterns. "
            f"Did you mean delete_range(prefix={_stem(key)})?"
        )


def _stem(pattern: str) -> str:
    return reprlib.repr(pattern.partition("*")[0])


def _warn(message: str) -> None:
    """Points at the caller's line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("jube._"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
