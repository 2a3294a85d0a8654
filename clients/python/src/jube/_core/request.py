"""A transaction as it stood when it was run, so that every copy sent is the same."""

from collections.abc import Sequence
from typing import Any

from .._actions import GET
from .._arguments import many_keys
from .._txn import Txn
from .._wire.encode import Action, Op, one_read_head, parts, read_parts, txn_body
from .._wire.frame import malformed, u32
from .._wire.results import TxnResponse, values
from .._wire.templates import string


class Request:
    name = "TxnRequest"
    slow = False
    snapshot: bytes | None = None
    token: bytes | None = None
    """The caller's own, which goes before the client's."""
    sequence = 0

    def __init__(self, ops: Sequence[Op], durable: bool = True) -> None:
        writes = reads = False
        for op in ops:
            writes |= op[0].writes
            reads |= op[0].reads
        self.ops, self.durable, self.writes, self.reads = ops, durable, writes, reads

    @staticmethod
    def of(txn: Txn, *before: Op) -> "Request":
        if not isinstance(txn, Txn):
            raise TypeError(f"expected a jube.Txn, not {type(txn).__name__}")
        request = Request((*before, *txn._ops), txn._durable)
        request.snapshot, request.token, request.sequence = txn._snapshot, txn._token, txn._sequence
        return request

    def body(self, view: int, token: bytes | None, sequence: int, resent: bool) -> bytes:
        if self.token:
            token, sequence = self.token, self.sequence
        return txn_body(parts(self.ops), self.durable, self.snapshot, view, token, sequence, resent)

    def results(self, reply: TxnResponse) -> list[Any]:
        data, links, replayed = reply.data, reply.results, reply.replayed
        if len(links) != len(self.ops):
            raise malformed()
        results = []
        link = links.start
        for action, target, _, _ in self.ops:
            lost = replayed and action.reads
            results.append(None if lost else action.pick(reply, link + u32(data, link)[0], target))
            link += 4
        return results


class OneRead(Request):
    """The same as a `Request` that only reads one key, with most of it written beforehand."""

    durable = reads = True
    writes = False

    def __init__(self, action: Action, key: bytes) -> None:
        self.ops = ((action, key, (), b""),)

    def body(self, view: int, token: bytes | None, sequence: int, resent: bool) -> bytes:
        if view:
            return super().body(view, token, sequence, resent)
        action, key, _, _ = self.ops[0]
        assert isinstance(key, bytes)
        return one_read_head(action) + string(key)


class ManyGets(Request):
    """The same as a `Request` that only gets values, written and read in bulk."""

    durable = reads = True
    writes = False

    def __init__(self, keys: Sequence[str]) -> None:
        self.keys, self._lengths = many_keys(keys)

    def body(self, view: int, token: bytes | None, sequence: int, resent: bool) -> bytes:
        return txn_body(read_parts(GET, self.keys, self._lengths), True, None, view, None, 0, False)

    def results(self, reply: TxnResponse) -> list[Any]:
        if len(reply.results) != len(self.keys):
            raise malformed()
        return values(reply)
