"""The reads that a client, a snapshot and a transaction have in common."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Any, Generic, Self, TypeVar

from .._actions import GET
from .._arguments import UINT32, UINT64, integer, key_bytes, listed_keys
from .._model import Page, Record, Reply, Value, time_to_live
from .._ranges import KeyRange
from .._txn import Txn
from .call import Call
from .request import ManyGets, OneRead, Request

T = TypeVar("T")

FIRST_PAGE_ROWS = 16
PAGE_GROWTH = 4
FEWEST_IN_BULK = 8


class Cursor:
    """How far a scan has come. Pages start small, for those who want one row, and grow."""

    def __init__(self, keys: KeyRange, limit: int | None, reverse: bool, keys_only: bool) -> None:
        self.rest = None if keys.is_empty else keys
        self.reverse = reverse
        self.keys_only = keys_only
        self.rows_allowed = UINT64.stop if limit is None else integer("limit", limit, UINT64)
        self._page_rows = FIRST_PAGE_ROWS if limit is None else limit

    def page_request(self, keys: KeyRange, keys_only: bool) -> Txn:
        rows = min(self._page_rows, self.rows_allowed, UINT32[-1])
        self._page_rows = rows * PAGE_GROWTH
        return Txn()._scan(keys, rows, self.reverse, keys_only)

    def covered(self, keys: KeyRange, page: Page) -> KeyRange:
        """The part of `keys` of which the page has every key."""
        return keys.through(page.keys[-1].encode(), self.reverse) if page.more else keys


class Reader(ABC):
    @abstractmethod
    async def _records(self, keys: tuple[str, ...]) -> list[Record | None]: ...

    @abstractmethod
    async def _advance(self, cursor: Cursor) -> Page:
        """The next rows, which may be none. The cursor moves past them only if this returns."""

    async def _value(self, key: str) -> Value | None:
        return (await self._values((key,)))[0]

    async def _values(self, keys: tuple[str, ...]) -> list[Value | None]:
        return [record.value if record else None for record in await self._records(keys)]

    async def get(self, key: str, default: Value | None = None) -> Value | None:
        """The key's value, with the type that it was given, or `default` if it is absent."""
        value = await self._value(key)
        return default if value is None else value

    async def record(self, key: str) -> Record | None:
        """The key's value with its revision, expiry and flags, or None if it is absent."""
        return (await self._records((key,)))[0]

    async def exists(self, key: str) -> bool:
        """Whether the key exists."""
        return await self.record(key) is not None

    async def ttl(self, key: str) -> int:
        """The seconds until the key expires, rounded up; as in Redis, -1 for never and -2 if it is absent.

        They are counted on this machine's clock. `record` gives the server's exact deadline.
        """
        return time_to_live(await self.record(key))

    async def mget(self, *keys: str | Iterable[str]) -> list[Value | None]:
        """The values of several keys, or of a list of them, in one round trip; None for the absent."""
        return await self._values(listed_keys(keys))

    def scan(
        self,
        *,
        prefix: str = "",
        start: str = "",
        end: str = "",
        limit: int | None = None,
        reverse: bool = False,
    ) -> AsyncIterator[tuple[str, Value]]:
        """Iterates over the (key, value) pairs with `prefix` and start <= key < end, in key order.

        It fetches page by page. On a client, a long scan therefore sees commits made while it runs; to see
        one state throughout, scan a snapshot or inside `transact`.
        """
        cursor = Cursor(KeyRange.of(prefix, start, end), limit, reverse, keys_only=False)
        return Rows(self, cursor, lambda page: [(record.key, record.value) for record in page.records])

    def records(
        self,
        *,
        prefix: str = "",
        start: str = "",
        end: str = "",
        limit: int | None = None,
        reverse: bool = False,
    ) -> AsyncIterator[Record]:
        """As `scan`, but gives each key's `Record`."""
        cursor = Cursor(KeyRange.of(prefix, start, end), limit, reverse, keys_only=False)
        return Rows(self, cursor, lambda page: page.records)

    def keys(
        self,
        *,
        prefix: str = "",
        start: str = "",
        end: str = "",
        limit: int | None = None,
        reverse: bool = False,
    ) -> AsyncIterator[str]:
        """As `scan`, but gives the keys alone."""
        cursor = Cursor(KeyRange.of(prefix, start, end), limit, reverse, keys_only=True)
        return Rows(self, cursor, lambda page: page.keys)


class Source(Reader):
    """A reader that asks the server each time."""

    @abstractmethod
    def _call(self, request: Request) -> Awaitable[Call]:
        """Gives the call once it has ended."""

    async def _run(self, txn: Txn) -> Reply:
        return (await self._call(Request.of(txn))).reply()

    async def _value(self, key: str) -> Any:
        return (await self._call(OneRead(GET, key_bytes(key)))).result()[0]

    async def _values(self, keys: tuple[str, ...]) -> list[Any]:
        if len(keys) < FEWEST_IN_BULK:
            request = Request([(GET, key_bytes(key), (), b"") for key in keys])
        else:
            request = ManyGets(keys)
        values: list[Any] = (await self._call(request)).result()
        return values

    async def _records(self, keys: tuple[str, ...], durable: bool = True) -> list[Any]:
        txn = Txn(durable=durable)
        for key in keys:
            txn.record(key)
        return (await self._run(txn)).results

    async def _advance(self, cursor: Cursor) -> Page:
        assert cursor.rest is not None
        page: Page = (await self._run(cursor.page_request(cursor.rest, cursor.keys_only)))[0]
        cursor.rest = cursor.rest.beyond(cursor.covered(cursor.rest, page), cursor.reverse)
        return page


class Rows(Generic[T]):
    """Not a generator, which an error or a cancellation would end as if the range had no more keys."""

    def __init__(self, reader: Reader, cursor: Cursor, pick: Callable[[Page], list[T]]) -> None:
        self._reader = reader
        self._cursor = cursor
        self._pick = pick
        self._fetched: deque[T] = deque()

    def __aiter__(self) -> Self:
        return self

    def __bool__(self) -> bool:
        raise TypeError("a scan is neither true nor false until it is read; use await anext(rows, None)")

    async def __anext__(self) -> T:
        if self._fetched or await self.has_more():
            return self._fetched.popleft()
        raise StopAsyncIteration

    async def has_more(self) -> bool:
        while not self._fetched:
            if self._cursor.rest is None or self._cursor.rows_allowed <= 0:
                return False
            self._fetched.extend(self._pick(await self._reader._advance(self._cursor)))
            self._cursor.rows_allowed -= len(self._fetched)
        return True
