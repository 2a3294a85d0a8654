"""A transaction as it stood when it was run, so that every copy sent is the same."""

from collections.abc import Sequence
from typing import Any

from .._actions import GET
from .._arguments import many_keys
from .._txn import Txn
from .._wire import native
from .._wire.encode import Action, Op, one_read_head, parts, read_parts, txn_body
from .._wire.frame import malformed, u32
from .._wire.results import TxnResponse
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
        codes = []
        for action, _, _, _ in ops:
            writes |= action.writes
            reads |= action.reads
            codes.append(action.code)
        self.codes = bytes(codes)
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
        if reply.count != len(self.codes):
            raise malformed()
        if reply.replayed:
            return self.picked(reply)
        return native.results(reply.data, reply.first_link, self.codes, reply.revision) or self.picked(reply)

    def picked(self, reply: TxnResponse) -> list[Any]:
        """The results, as Python reads them."""
        data, link, replayed = reply.data, reply.first_link, reply.replayed
        results = []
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
        self.ops, self.codes = ((action, key, (), b""),), bytes((action.code,))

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
        self.codes = bytes((GET.code,)) * len(keys)

    def body(self, view: int, token: bytes | None, sequence: int, resent: bool) -> bytes:
        return txn_body(read_parts(GET, self.keys, self._lengths), True, None, view, None, 0, False)

    def picked(self, reply: TxnResponse) -> list[Any]:
        links = range(reply.first_link, reply.first_link + 4 * reply.count, 4)
        return [GET.pick(reply, link + u32(reply.data, link)[0], None) for link in links]
