"""A real cluster of three, whose leader is killed while clients work."""

import os
import random
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from servers import Server, eventually

import jube


def roles(member):
    with jube.Client(member.addr) as db:
        return sorted(line["role"] for line in db.cluster_status()["members"])


@pytest.fixture
def members(tmp_path):
    """The first leads."""
    with ExitStack() as cleanup:

        def start(name, config=""):
            (tmp_path / name).mkdir()
            # A host of its own, so that nobody else gets the port of a dead member.
            host = ".".join(map(str, [127, *random.choices(range(1, 255), k=3)]))
            server = Server(tmp_path / name, config, listen=f"{host}:0")
            cleanup.callback(server.kill)
            return server

        first = start("a")
        jubectl = Path(os.environ["JUBED"]).with_name("jubectl")
        subprocess.run([jubectl, "--addr", first.addr, "cluster", "init"], check=True)
        members = [first, *(start(name, f"join = '{first.addr}'") for name in "bc")]
        eventually(lambda: all(roles(it) == ["follower", "follower", "leader"] for it in members))
        yield members


@pytest.mark.parametrize("known", [slice(None), slice(2, None)], ids=["all", "a follower"])
def test_calls_ride_out_a_failover(members, connect, known):
    db = connect(",".join(member.addr for member in members[known]))
    assert db.add("n") == 1
    members[0].kill()
    assert [db.add("n"), db.get("n")] == [2, 2]


def test_a_watch_a_job_and_a_lock_outlast_a_failover_at_a_follower(members):
    with jube.Client(members[2].addr) as db, db.watch(prefix="n") as watch:
        lock = db.lock("door", ttl=3600)
        assert lock.acquire()
        db.run(jube.Txn().add("n").enqueue("jobs", "only"))
        job, first = db.queue("jobs").take(lease=3600), next(watch)
        members[0].kill()
        done = job.done(jube.Txn().assert_held(lock).add("n"))
        assert first.revision < next(watch).revision == done.revision
        assert (db.get("n"), db.queue("jobs").take(lease=1)) == (2, None)
        fence = lock.fence
        lock.release()
        assert lock.acquire()
        assert lock.fence > fence
