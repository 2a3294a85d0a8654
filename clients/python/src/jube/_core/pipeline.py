"""Commands gathered one by one and sent together."""

from typing import Any, Self

from .._txn import Builder
from ..errors import Error, Unreachable
from .call import Call
from .pool import Pool
from .request import Request


class Batch(Builder):
    """All of a pipeline but the way in which it is awaited."""

    def __init__(self, pool: Pool, transaction: bool, durable: bool) -> None:
        super().__init__()
        self._pool = pool
        self._transaction = transaction
        self._durable = durable

    def __bool__(self) -> bool:
        return True

    async def _execute(self, raise_on_error: bool) -> list[Any]:
        ops, self._ops = self._ops, []
        if self._transaction:
            return list((await self._pool.call(Request(ops, self._durable))).result())
        actions = {op[0] for op in ops}
        if not all(action.writes or action.reads for action in actions):
            raise ValueError(
                "with transaction=False an assertion guards nothing; use run_many with a Txn each"
            )
        if len(ops) > 1 and all(action.name == "Get" for action in actions):
            # Reads made at one moment are in order too. A refusal is traced to its key below.
            together = await self._pool.call(Request(ops, self._durable))
            if not isinstance(together.outcome, Error) or (
                raise_on_error and isinstance(together.outcome, Unreachable)
            ):
                return list(together.result())
        calls = [Call(Request((op,), self._durable)) for op in ops]
        await self._pool.exchange(calls)
        results = []
        for index, call in enumerate(calls):
            if not isinstance(call.outcome, Error):
                results.append(call.outcome[0])
            elif raise_on_error:
                call.outcome.op = index
                raise call.outcome
            else:
                results.append(call.outcome)
        return results


class Pipeline(Batch):
    """Gathers operations, as a `Txn` does, until `execute` sends them; see `Client.pipeline`."""

    async def execute(self, *, raise_on_error: bool = True) -> list[Any]:
        """Sends what was gathered, which empties the pipeline, and returns a result for each operation.

        With `transaction=False` every operation is tried, and then the first error is raised, or, without
        `raise_on_error`, each error stands in its result's place. A transaction's error is always raised.
        """
        return await self._execute(raise_on_error)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._ops = []
