"""Commands gathered one by one and sent together."""

from typing import Any, Self

from .._txn import Builder, Op, Request, Txn
from ..errors import Error
from .call import Call
from .pool import Pool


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
        if not self._transaction and any(op.action.startswith("Assert") for op in ops):
            raise ValueError(
                "with transaction=False an assertion guards nothing; use run_many with a Txn each"
            )
        calls = [self._call(ops)] if self._transaction else [self._call([op]) for op in ops]
        await self._pool.exchange(calls)
        if self._transaction:
            return list(calls[0].result())
        for index, call in enumerate(calls):
            if isinstance(call.outcome, Error) and raise_on_error:
                call.outcome.op = index
                raise call.outcome
        return [call.outcome if isinstance(call.outcome, Error) else call.outcome[0] for call in calls]

    def _call(self, ops: list[Op]) -> Call:
        txn = Txn(durable=self._durable)
        txn._ops = ops
        return Call(Request(txn))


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
