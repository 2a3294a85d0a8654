import asyncio
import threading
import time

import pytest
from forks import forked
from proxy import REPLIES
from servers import PATIENCE, eventually

import jube
import jube.asyncio
from jube import Txn


def test_a_lock_keeps_its_fence_and_passes_on(either):
    db = either()
    first, second = db.lock("leader", ttl=1000), db.lock("leader", ttl=1000)
    assert (first.fence, first.held, first.acquire(), first.held) == (None, False, True, True)
    fence = first.fence
    first.renew()
    assert (first.fence, second.acquire(), second.acquire(wait=0.01)) == (fence, False, False)
    assert db.lock("leader", prefix="other/").acquire()
    first.release()
    assert (first.held, second.acquire(), second.fence > fence) == (False, True, True)
    for late in [first.renew, first.release, lambda: db.run(Txn().assert_held(first).add("n"))]:
        with pytest.raises(jube.LeaseLost):
            late()
    assert db.run(Txn().assert_held(second).add("n"))[1] == 1


def test_a_lease_starts_when_it_is_granted(either):
    db = either()
    dead, heir = db.lock("leader", ttl=1.5), db.lock("leader", ttl=1.4)
    assert dead.acquire()
    assert heir.acquire(wait=None)
    assert (dead.held, heir.held) == (False, True)


def test_a_resent_acquire_does_not_find_itself_in_the_way(proxy, either):
    db = either(proxy.addr)
    db.ping()
    proxy.cut_after(REPLIES, 0)
    lock = db.lock("leader", ttl=1000)
    assert (lock.acquire(), lock.held, proxy.cuts) == (True, True, 1)


def test_a_block_keeps_the_lock_while_waits_and_calls_crowd_the_client(db, either, background):
    client = either(max_connections=1, max_waits=1)
    with client.lock("leader", ttl=1.5) as lock:
        fence = lock.fence
        waits = [background(client.queue("idle").take, wait=2) for _ in range(3)]
        assert not db.lock("leader").acquire(wait=2)
        assert ([wait.result() for wait in waits], lock.held, lock.fence) == ([None] * 3, True, fence)
    assert (lock.held, db.lock("leader").acquire()) == (False, True)


@pytest.mark.parametrize("shared", [False, True])
def test_blocks_take_turns(db, either, background, shared):
    def count():
        for _ in range(5):
            with one if shared else client.lock("counter") as lock:
                client.run(Txn().assert_held(lock).set("n", client.get("n", 0) + 1))

    client = either()
    one = client.lock("counter")
    for counting in [background(count) for _ in range(4)]:
        counting.result()
    assert db.get("n") == 20


@pytest.mark.parametrize("mishap", ["taken away", "silence"])
def test_a_block_is_told_of_a_loss(db, proxy, either, caplog, mishap):
    def lead():
        with either(proxy.addr, timeout=1000).lock("leader", ttl=1, on_lost=lost.set) as lock:
            db.delete("_jube/lock/leader") if mishap == "taken away" else proxy.replies_flow.clear()
            assert lost.wait(PATIENCE)
            assert not lock.held

    lost = threading.Event()
    with pytest.raises(jube.LeaseLost, match="leader"):
        lead()
    assert "'leader' is lost" in caplog.text


def test_a_loss_that_no_renewal_met_is_told_at_the_end_but_hides_no_other_error(db, either):
    def lead(work):
        with either().lock("leader", ttl=1000):
            db.delete("_jube/lock/leader")
            work()

    with pytest.raises(jube.LeaseLost):
        lead(list)
    with pytest.raises(KeyError):
        lead({}.popitem)


def test_a_block_may_release_early(either):
    with either().lock("leader") as lock:
        lock.release()
    assert not lock.held


def test_a_cancelled_block_releases_the_lock(db):
    async def lead(client):
        async with client.lock("leader", ttl=1000):
            asyncio.current_task().cancel()
            await asyncio.sleep(PATIENCE)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(lead(jube.asyncio.Client()))
    assert db.lock("leader").acquire()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_lock_stays_with_the_parent(db):
    def leave_the_block():
        assert not lock.held
        for call in [lock.renew, lock.release]:
            with pytest.raises(jube.LeaseLost, match="fork"):
                call()
        db.run(Txn().assert_held(lock).add("n"))
        lock.__exit__(None, None, None)

    with db.lock("leader", ttl=1000) as lock, forked(leave_the_block):
        assert db.run(Txn().assert_held(lock).add("n"))[1] == 2


def test_no_thread_outlives_a_block(db):
    before = threading.active_count()
    with db.lock("leader", ttl=1000):
        time.sleep(0.01)
    eventually(lambda: threading.active_count() <= before)
