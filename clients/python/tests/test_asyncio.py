import asyncio
import functools
import gc
import inspect

import pytest
from servers import eventually

import jube
from jube import Txn
from jube.asyncio import Client


def in_a_loop(test):
    assert inspect.iscoroutinefunction(test)
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


async def cancel_while_waiting(proxy, call):
    """Cancels a call whose reply is on its way."""
    proxy.replies_flow.clear()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call, 0.05)
    proxy.replies_flow.set()


@in_a_loop
async def test_many_tasks_share_a_few_connections(proxy):
    async with Client(proxy.addr, max_connections=8) as db:
        sums = await asyncio.gather(*(db.add("n") for _ in range(500)))
    assert sorted(sums) == list(range(1, 501))
    assert proxy.connections == 8


@in_a_loop
async def test_tasks_lose_no_update(db):
    async def double_entry(txn):
        a, b = await asyncio.gather(txn.get("a", 0), txn.get("b", 0))
        await asyncio.gather(txn.set("a", a + 1), txn.set("b", b - 1), txn.add("n"), txn.add("n"))

    async with Client() as client:
        await asyncio.gather(*(client.transact(double_entry) for _ in range(10)))
    assert db.mget("a", "b", "n") == [10, -10, 20]


@in_a_loop
async def test_a_task_cancelled_at_any_step_disturbs_no_other(db, shared_server):
    db.set("mine", "mine")
    async with Client(max_connections=1) as client:
        for steps in range(40):
            victim = asyncio.create_task(client.add(f"n/{steps}"))
            other = asyncio.create_task(client.get("mine"))
            for _ in range(steps):
                await asyncio.sleep(0)
            victim.cancel()
            assert await other == "mine"
            await asyncio.wait([victim])
            assert await client.get(f"n/{steps}") in ([None, 1] if victim.cancelled() else [1])


@in_a_loop
async def test_a_cancelled_calls_reply_is_not_taken_for_the_next(db, proxy):
    db.run(Txn().set("a", "first").set("b", "second"))
    async with Client(proxy.addr) as client, client.snapshot() as snapshot:
        for reader in [client, snapshot, client.begin()]:
            await client.ping()
            await cancel_while_waiting(proxy, reader.get("a"))
            assert await reader.get("b") == "second"
            rows = reader.keys()
            await cancel_while_waiting(proxy, anext(rows))
            assert [key async for key in rows] == ["a", "b"]


@in_a_loop
async def test_closing_a_snapshot_spares_a_read_in_progress(db, proxy):
    db.set("k", 1)
    gc.collect()  # Closes the clients that other tests have dropped.
    async with Client(proxy.addr) as client:
        snapshot = await client.snapshot()
        proxy.replies_flow.clear()
        reading = asyncio.create_task(snapshot.get("k"))
        await asyncio.sleep(0)
        await snapshot.close()
        proxy.replies_flow.set()
        assert await reading == 1
    eventually(lambda: db.info()["connections"] == 1)


@in_a_loop
async def test_a_cancelled_watcher_misses_nothing(db, proxy):
    async with Client(proxy.addr) as client, client.watch("k") as watch:
        await cancel_while_waiting(proxy, anext(watch))
        revision = db.set("k", 1)
        assert (await anext(watch)).revision == revision
        waiting = asyncio.create_task(watch.poll(None))
        await asyncio.sleep(0)
        with pytest.raises(jube.BadRequest, match="its own"):
            await watch.poll()
        await watch.close()
        assert await waiting is None
    assert proxy.connections == 1


@in_a_loop
async def test_a_cancelled_transact_writes_nothing(db):
    async def body(txn):
        await txn.set("k", 1)
        asyncio.current_task().cancel()
        await asyncio.sleep(0)

    async with Client() as client:
        with pytest.raises(asyncio.CancelledError):
            await asyncio.create_task(client.transact(body))
        assert await client.get("k") is None


def test_a_client_outlives_its_loop(db):
    async def count():
        return sorted(await asyncio.gather(*(client.add("n") for _ in range(3))))

    client = Client(max_connections=1)
    assert asyncio.run(count()) + asyncio.run(count()) == [1, 2, 3, 4, 5, 6]
    asyncio.run(client.aclose())
