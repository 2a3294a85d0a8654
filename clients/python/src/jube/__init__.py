"""A client for Jube, the transactional key-value store. `jube.asyncio` has the same for asyncio.

db = jube.Client("127.0.0.1:7457")
db.set("greeting", "hello", ttl=60)
db.run(jube.Txn().assert_int("ann", min=30).add("ann", -30).add("bob", 30))
"""

from ._blocking.client import Client, Pipeline, Snapshot, Transaction, Watch
from ._blocking.leases import Job, Lock, Queue
from ._model import Change, Commit, Page, QueueCounts, Record, Reply, SnapshotInfo, Value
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
    LeaseLost,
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
    "Job",
    "LeaseLost",
    "Lock",
    "NoSuchSnapshot",
    "NotWritable",
    "OutcomeUnknown",
    "Overflow",
    "Page",
    "Pipeline",
    "Queue",
    "QueueCounts",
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
