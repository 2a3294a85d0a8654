"""Ranges of keys, which compare as bytes, and how a scan in either direction cuts them up."""

from __future__ import annotations

from typing import NamedTuple

from ._slips import check_prefix


class KeyRange(NamedTuple):
    """The keys k with start <= k < end. An empty bound is open."""

    start: bytes
    end: bytes

    @staticmethod
    def of(prefix: str = "", start: str = "", end: str = "") -> KeyRange:
        """The keys that meet all three conditions."""
        first = _bound("prefix", prefix)
        check_prefix(prefix)
        with_prefix = KeyRange(first, _past_prefix(first))
        return with_prefix.intersection(KeyRange(_bound("start", start), _bound("end", end)))

    @staticmethod
    def to_delete(prefix: str, start: str, end: str) -> KeyRange:
        """As `of`, but an empty variable or a forgotten argument does not empty the store."""
        if not (prefix or start or end):
            raise ValueError(r'delete_range needs a prefix, a start or an end; start="\0" means every key')
        return KeyRange.of(prefix, start, end)

    @property
    def is_empty(self) -> bool:
        return b"" != self.end <= self.start

    def holds(self, key: bytes) -> bool:
        return self.start <= key and (not self.end or key < self.end)

    def intersection(self, other: KeyRange) -> KeyRange:
        end = min(self.end or other.end, other.end or self.end)
        return KeyRange(max(self.start, other.start), end)

    def hull(self, other: KeyRange) -> KeyRange:
        """The least range that holds both."""
        return KeyRange(min(self.start, other.start), self.end and other.end and max(self.end, other.end))

    def through(self, key: bytes, reverse: bool) -> KeyRange:
        """The part that a scan has passed once it has returned `key`."""
        return KeyRange(key, self.end) if reverse else KeyRange(self.start, key + b"\0")

    def beyond(self, passed: KeyRange, reverse: bool) -> KeyRange | None:
        """What a scan has left after `passed`, if anything."""
        edge = passed.start if reverse else passed.end
        rest = KeyRange(self.start, edge) if reverse else KeyRange(edge, self.end)
        return rest if edge and not rest.is_empty else None


def _bound(name: str, text: str) -> bytes:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a str, not {type(text).__name__}")
    return text.encode(errors="surrogateescape")


def _past_prefix(prefix: bytes) -> bytes:
    stem = prefix.rstrip(b"\xff")
    return stem and stem[:-1] + bytes([stem[-1] + 1])
