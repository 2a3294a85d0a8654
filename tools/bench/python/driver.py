"""One side of the Python workloads. Usage: driver.py jube|valkey PORT

It reads a line "WORKLOAD SECONDS" for each turn, and answers with a line of JSON.
"""

import asyncio
import itertools
import json
import multiprocessing
import random
import sys
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter_ns
from typing import Any

import redis
import redis.asyncio
import redis.utils

import jube
import jube.asyncio

KEYS = 10_000
BATCH = 100
WORKERS = 16
JOBS_PER_SECOND_OF_TURN = 4000

dice = random.Random(1)
SAME = {dice.randbytes(12).hex(): dice.randbytes(100) for _ in range(KEYS)}
VARIED = {
    dice.randbytes(dice.randint(6, 18)).hex(): dice.randbytes(dice.randint(1, 200)) for _ in range(KEYS)
}

Turn = tuple[int, list[int]]
"""How long it took, and each of its calls, in nanoseconds."""


def pipeline(client: Any, transaction: bool, reads: list[str], writes: list[str]) -> Any:
    pipe = client.pipeline(transaction=transaction)
    for key in writes:
        pipe.set(key, SAME[key])
    for key in reads:
        pipe.get(key)
    return pipe.execute()


def calls(client: Any, workload: str) -> Iterator[tuple[Callable[[], Any], Callable[[Any], Any]]]:
    """Endless calls on random keys, each with a check of its answer."""
    stored = VARIED if workload == "mget-varied" else SAME
    keys = list(stored)

    def one() -> tuple[Callable[[], Any], Callable[[Any], Any]]:
        batch = dice.sample(keys, 1 if workload in ("get", "set") else BATCH)
        values, half = [stored[key] for key in batch], BATCH // 2
        match workload:
            case "get":
                return partial(client.get, batch[0]), lambda answer: answer == values[0]
            case "set":
                return partial(client.set, batch[0], values[0]), bool
            case "mget" | "mget-varied":
                return partial(client.mget, batch), lambda answer: answer == values
            case "pipeline-get":
                return partial(pipeline, client, False, batch, []), lambda answer: answer == values
            case "pipeline-set":
                return partial(pipeline, client, False, [], batch), all
            case "pipeline-txn":
                call = partial(pipeline, client, True, batch[half:], batch[:half])
                return call, lambda answer: answer[half:] == values[half:]
        raise ValueError(workload)

    return itertools.cycle([one() for _ in range(KEYS if workload in ("get", "set") else BATCH)])


def blocking_turn(client: Any, workload: str, seconds: float) -> Turn:
    work, latencies = calls(client, workload), []
    start = now = perf_counter_ns()
    while now - start < seconds * 1e9:
        call, is_right = next(work)
        assert is_right(call())
        before, now = now, perf_counter_ns()
        latencies.append(now - before)
    return now - start, latencies


async def asyncio_turn(client: Any, workload: str, seconds: float) -> Turn:
    work, latencies = calls(client, workload), []
    start = now = perf_counter_ns()
    while now - start < seconds * 1e9:
        call, is_right = next(work)
        assert is_right(await call())
        before, now = now, perf_counter_ns()
        latencies.append(now - before)
    return now - start, latencies


class Jube:
    def __init__(self, port: int) -> None:
        self.blocking = jube.Client("127.0.0.1", port)
        self.asyncio = jube.asyncio.Client("127.0.0.1", port)
        self._jobs = self.blocking.queue("jobs")

    def put_jobs(self, values: list[bytes]) -> None:
        self._jobs.put_many(values)

    def do_a_job(self) -> bool:
        if job := self._jobs.take(lease=30):
            job.done(jube.Txn().add("finished"))
        return job is not None


class Redis:
    def __init__(self, port: int) -> None:
        assert redis.utils.HIREDIS_AVAILABLE
        self.blocking = redis.Redis("127.0.0.1", port)
        self.asyncio = redis.asyncio.Redis(host="127.0.0.1", port=port)

    def put_jobs(self, values: list[bytes]) -> None:
        self.blocking.rpush("jobs", *values)

    def do_a_job(self) -> bool:
        if job := self.blocking.lmove("jobs", "running", "LEFT", "RIGHT"):
            self.blocking.pipeline().lrem("running", 1, job).incr("finished").execute()
        return job is not None


def workers_turn(side: Jube | Redis, seconds: float) -> Turn:
    """Processes drain a queue that was filled off the clock."""

    def work() -> None:
        side.blocking.ping()
        ready.wait()
        latencies = []
        start = now = perf_counter_ns()
        while side.do_a_job():
            before, now = now, perf_counter_ns()
            latencies.append(now - before)
        results.put((start, now, latencies))
        ready.wait()  # A process that ends takes time from those that still work.

    count, forking = int(seconds * JOBS_PER_SECOND_OF_TURN), multiprocessing.get_context("fork")
    side.blocking.delete("finished")
    for first in range(0, count, 1000):
        side.put_jobs([dice.randbytes(100) for _ in range(min(1000, count - first))])
    ready, results = forking.Barrier(WORKERS, timeout=600), forking.Queue()
    workers = [forking.Process(target=work, daemon=True) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    starts, ends, latencies = zip(*(results.get(timeout=600) for _ in workers), strict=True)
    for worker in workers:
        worker.join()
    assert int(side.blocking.get("finished") or 0) == sum(map(len, latencies)) == count
    return max(ends) - min(starts), list(itertools.chain(*latencies))


def main() -> None:
    side: Jube | Redis = Jube(int(sys.argv[2])) if sys.argv[1] == "jube" else Redis(int(sys.argv[2]))
    side.blocking.mset(SAME | VARIED)
    print(json.dumps(f"{redis.__version__} on Python {sys.version.split()[0]}"), flush=True)
    with asyncio.Runner() as runner:
        for line in sys.stdin:
            workload, seconds = line.split()
            if workload == "workers":
                turn = workers_turn(side, float(seconds))
            elif workload.startswith("asyncio-"):
                turn = runner.run(
                    asyncio_turn(side.asyncio, workload.removeprefix("asyncio-"), float(seconds))
                )
            else:
                turn = blocking_turn(side.blocking, workload, float(seconds))
            print(json.dumps(turn), flush=True)


main()
