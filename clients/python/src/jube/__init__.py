"""A client for Jube, the transactional key-value store. `jube.asyncio` has the same for asyncio.

db = jube.Client("127.0.0.1:7457")
db.set("greeting", "hello", ttl=60)
db.run(jube.Txn().assert_int("ann", min=30).add("ann", -30).add("bob", 30))
"""

from ._blocking import Client, Pipeline, Snapshot, Transaction, Watch
from ._model import Change, Commit, Page, Record, Reply, SnapshotInfo, Value
from ._txn import Txn
from .errors import (
    AlreadyExists,
    AssertFailed,
    BadFrame,
    BadRequest,
    Busy,
    Conflict,
    Corrupt,
    Error,
    Full,
    HistoryGone,
    Internal,
    InvalidKey,
    Io,
    NoSuchSnapshot,
    NotWritable,
    OutcomeUnknown,
    Overflow,
    ReadOnly,
    TooLarge,
    Unauthorized,
    UnknownId,
    Unreachable,
    Unsupported,
    WrongType,
)

__all__ = [
    "AlreadyExists",
    "AssertFailed",
    "BadFrame",
    "BadRequest",
    "Busy",
    "Change",
    "Client",
    "Commit",
    "Conflict",
    "Corrupt",
    "Error",
    "Full",
    "HistoryGone",
    "Internal",
    "InvalidKey",
    "Io",
    "NoSuchSnapshot",
    "NotWritable",
    "OutcomeUnknown",
    "Overflow",
    "Page",
    "Pipeline",
    "ReadOnly",
    "Record",
    "Reply",
    "Snapshot",
    "SnapshotInfo",
    "TooLarge",
    "Transaction",
    "Txn",
    "Unauthorized",
    "UnknownId",
    "Unreachable",
    "Unsupported",
    "Value",
    "Watch",
    "WrongType",
]
