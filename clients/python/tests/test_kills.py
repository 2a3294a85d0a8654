"""Workers and the server are killed at random, and each job's effect is there exactly once."""

import os
import random
import subprocess
import sys
import time

from servers import eventually

import jube

JOBS = int(os.environ.get("JUBE_JOBS", 300))

WORKER = """
import asyncio, random, sys, time, jube, jube.asyncio

def effect(job):
    if job.value.startswith("order/"):
        return jube.Txn().add(f"effect/{job.value}").enqueue("jobs", f"receipt/{job.value}")
    return jube.Txn().add(f"effect/{job.value}")

def stall():
    return random.choice([0.3] + [0.01] * 30)

def blocking(jobs):
    while True:
        for job in jobs.take_many(random.choice([1, 3]), lease=0.2, wait=None):
            time.sleep(stall())
            try:
                job.done(effect(job))
            except jube.LeaseLost:
                pass

async def awaiting(jobs):
    while job := await jobs.take(lease=0.2, wait=None):
        await asyncio.sleep(stall())
        try:
            await job.done(effect(job))
        except jube.LeaseLost:
            pass

addr, seed = sys.argv[1:]
random.seed(seed)
try:
    if random.random() < 0.5:
        blocking(jube.Client(addr).queue("jobs"))
    asyncio.run(awaiting(jube.asyncio.Client(addr).queue("jobs")))
except (jube.Unreachable, jube.OutcomeUnknown):
    pass  # It started while the server was down.
"""


def test_each_job_takes_effect_exactly_once(start_server, background):
    def start_worker():
        return subprocess.Popen([sys.executable, "-c", WORKER, server.addr, str(dice.random())])

    def produce():
        for n in range(JOBS):
            db.run(jube.Txn().add("orders").enqueue(jobs, f"order/{n}"))

    def progress():
        for place, worker in enumerate(workers):
            if worker.poll() is not None:
                assert worker.returncode in (0, -9)
                workers[place] = start_worker()
        time.sleep(0.02)
        return len(list(db.keys(prefix="effect/")))

    server, dice = start_server(), random.Random(JOBS)
    db = jube.Client(server.addr)
    db.ping()
    jobs, workers = db.queue("jobs"), [start_worker() for _ in range(4)]
    try:
        producing = background(produce)
        for kill, goal in enumerate(sorted(dice.sample(range(2 * JOBS), JOBS // 15))):
            eventually(lambda goal=goal: progress() > goal)
            if kill % 4:
                dice.choice(workers).kill()
            else:
                server.kill()
                server.start()
        producing.result()
        eventually(lambda: progress() >= 2 * JOBS)
        assert jobs.counts() == jube.QueueCounts(0, 0, 0, 0, 0)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    expected = {f"effect/{stage}order/{n}": 1 for n in range(JOBS) for stage in ["", "receipt/"]}
    assert (dict(db.scan(prefix="effect/")), db.get("orders")) == (expected, JOBS)
