"""Taking turns on a snapshot or a transaction, which threads or tasks may share."""

from ..errors import BadRequest
from . import forks
from .runtime import Runtime


class Turn:
    """Lets in one caller at a time, and none once it has ended."""

    def __init__(self, runtime: Runtime, refusal: str) -> None:
        self.gate = runtime.gate(1)
        self.ended = False
        self._refusal = refusal

    def end(self) -> None:
        self.ended = True

    async def __aenter__(self) -> None:
        forks.notice()
        await self.gate.enter(None)
        if self.ended:
            self.gate.leave()
            raise BadRequest(self._refusal)

    async def __aexit__(self, *_: object) -> None:
        self.gate.leave()
