"""Ways to make a blocking method of one of the core's. The object keeps its core as `_core`."""

from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from .._io.threads import finish

P = ParamSpec("P")
T = TypeVar("T")


def blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    name = method.__name__

    @wraps(method)
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result: T = finish(getattr(self._core, name)(*args, **kwargs))
        return result

    return call


def wrapped(
    method: Callable[Concatenate[Any, P], Any], wrap: Callable[[Any], T]
) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def make(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return wrap(method(self._core, *args, **kwargs))

    return make


def iterated(
    method: Callable[Concatenate[Any, P], AsyncIterator[T]],
) -> Callable[Concatenate[Any, P], Iterator[T]]:
    return wrapped(method, _Rows)


class BlockingIterator(Generic[T]):
    def __init__(self, core: Any) -> None:
        self._core = core

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            item: T = finish(self._core.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None
        return item


class _Rows(BlockingIterator[T]):
    def __bool__(self) -> bool:
        """Whether there is a row still to come."""
        return bool(finish(self._core.has_more()))


class Closing:
    _core: Any

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        finish(self._core.close())


def converted(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, Any]], convert: Callable[[Any], T]
) -> Callable[Concatenate[Any, P], T]:
    return wrapped(method, lambda work: convert(finish(work)))
