"""Pauses between attempts: random, so that rivals part, and doubling up to a bound."""

from collections.abc import Iterator
from random import SystemRandom


def pauses(first: float, longest: float) -> Iterator[float]:
    # Not the shared generator, which programs seed and forks may copy.
    random = SystemRandom()
    ceiling = first
    while True:
        yield random.uniform(0, ceiling)
        ceiling = min(2 * ceiling, longest)


def reconnect_pauses() -> Iterator[float]:
    return pauses(0.001, 0.5)
