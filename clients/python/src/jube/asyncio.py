"""The client for asyncio. Builders, results and errors are those of `jube`.

async with jube.asyncio.Client("127.0.0.1:7457") as db:
    await db.set("greeting", "hello", ttl=60)
"""

from ._core.db import Db
from ._core.lock import Lock
from ._core.pipeline import Pipeline
from ._core.queue import Job, Queue
from ._core.settings import Configured
from ._core.snapshot import Snapshot
from ._core.transaction import Transaction
from ._core.watch import Watch
from ._io.tasks import TaskRuntime

__all__ = ["Client", "Job", "Lock", "Pipeline", "Queue", "Snapshot", "Transaction", "Watch"]


class Client(Configured, Db):
    """A store on a server, for the tasks of one event loop at a time to share.

    It does what `jube.Client` does. A task may be cancelled at any point: its write then commits once or not
    at all, and other tasks are not disturbed.
    """

    _runtime = TaskRuntime()
