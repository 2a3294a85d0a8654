"""A snapshot on a connection of its own. The server lets go of it when that closes."""

from .._arguments import snapshot_name
from .._model import Reply
from .._txn import Txn
from .._wire.templates import Table
from .call import Call, Command
from .dialer import Dialer
from .lane import Lane
from .reader import Source
from .request import Request
from .resource import Resource, known
from .turn import Turn


class Snapshot(Source, Resource):
    """The store as it was at one revision. It keeps space from being reused, so close it when done."""

    def __init__(self, dialer: Dialer, name: str | None) -> None:
        snapshot = None if name is None else snapshot_name(name)
        self._request = Table("OpenViewRequest", {"snapshot": snapshot, "skip_count": True})
        self._lane = Lane(dialer)
        self._turn = Turn(dialer.runtime, "the snapshot is closed")
        self._revision: int | None = None

    @property
    def revision(self) -> int:
        """The last commit that it holds. A watch that starts after this misses and repeats nothing."""
        return known(self._revision)

    async def run(self, txn: Txn) -> Reply:
        """Carries out a transaction that only reads."""
        return await self._run(txn)

    async def _call(self, request: Request) -> Call:
        try:
            await self._open()
            async with self._turn:
                return await self._lane.call(request)
        finally:
            if self._turn.ended:
                await self.close()

    async def close(self) -> None:
        """Lets go of the state: at once, or when a read in progress is done."""
        self._turn.end()
        if await self._turn.gate.enter(0):
            self._lane.close()
            self._turn.gate.leave()

    async def _open(self) -> None:
        async with self._turn:
            if self._revision is None:
                view = (await self._lane.call(Command(self._request, "OpenViewResponse"))).result()
                self._lane.view, self._revision = view["view"], view["revision"]
