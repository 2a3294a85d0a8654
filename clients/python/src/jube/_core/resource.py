"""What holds connections: it opens when awaited or entered, and closes on leaving."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, Self

from ..errors import BadRequest


class Resource(ABC):
    @abstractmethod
    async def _open(self) -> None:
        """Does nothing the second time."""

    @abstractmethod
    async def close(self) -> None: ...

    async def aclose(self) -> None:
        """The same as `close`, for `contextlib.aclosing`."""
        await self.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        await self._open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def known(revision: int | None) -> int:
    if revision is None:
        raise BadRequest('it has no revision until it is open; await it, or use "async with"')
    return revision
