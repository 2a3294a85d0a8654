"""Clients that cross into other processes, by a fork or by pickling."""

import asyncio
import copy
import gc
import multiprocessing
import pickle
import ssl
import threading
from concurrent.futures import ProcessPoolExecutor

import pytest
from forks import forked
from servers import PATIENCE, eventually

import jube
import jube.asyncio

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def test_parent_and_child_each_get_every_commit_of_a_watch(db):
    def read_the_rest():
        assert [watch.poll(PATIENCE).revision for _ in revisions[1:]] == revisions[1:]
        watch.close()

    with db.watch() as watch:
        revisions = [db.set("k", n) for n in range(20)]
        assert next(watch).revision == revisions[0]
        with forked(read_the_rest):
            revisions.append(db.set("last", 1))
            read_the_rest()


def test_so_do_they_with_asyncio(db):
    async def read_all():
        assert [(await watch.poll(PATIENCE)).revision for _ in revisions] == revisions
        assert await client.get("k") == 19

    async def start():
        await client.ping()
        return await client.watch()

    client = jube.asyncio.Client()
    with asyncio.Runner() as runner:
        watch = runner.run(start())
        revisions = [db.set("k", n) for n in range(20)]
        with forked(lambda: asyncio.run(read_all())):
            runner.run(read_all())


def test_a_child_keeps_no_connection_open(db, shared_server):
    gc.collect()  # Closes the clients that other tests have dropped.
    client = jube.Client(shared_server.addr)
    client.ping()
    opened = [client, client.snapshot(), client.watch()]
    with forked(lambda: None):
        for each in opened:
            each.close()
        eventually(lambda: db.info()["connections"] == 1)


def test_a_snapshot_stays_with_the_parent(db):
    def read():
        with pytest.raises(jube.Unreachable, match="fork"):
            snapshot.get("k")
        snapshot.close()

    db.set("k", 1)
    with db.snapshot() as snapshot, forked(read):
        db.set("k", 2)
        assert snapshot.get("k") == 1


def test_a_child_is_not_held_up_by_the_parents_threads(db, proxy):
    def use_both():
        assert client.add("n") == 2
        assert watch.poll(PATIENCE).changes[0].value == 1

    with jube.Client(proxy.addr, max_connections=1) as client, client.watch("n") as watch:
        client.ping()
        proxy.replies_flow.clear()
        threads = [threading.Thread(target=client.add, args=["n"]), threading.Thread(target=watch.__next__)]
        for thread in reversed(threads):
            thread.start()
        eventually(lambda: db.get("n"))
        threading.Timer(0.2, proxy.replies_flow.set).start()
        with forked(use_both):
            for thread in threads:
                thread.join()
    assert db.get("n") == 2


def test_a_client_goes_to_a_spawned_worker(db):
    db.add("n")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        assert worker.submit(db.add, "n").result() == 2
    assert db.add("n") == 3


@pytest.mark.parametrize("kind", [jube.Client, jube.asyncio.Client])
def test_a_copy_has_the_settings_and_nothing_else(db, kind, monkeypatch):
    client = kind()
    monkeypatch.setenv("JUBE_ADDR", "127.0.0.1:1")
    for twin in [pickle.loads(pickle.dumps(client)), copy.copy(client)]:
        assert (type(twin), repr(twin)) == (kind, repr(db))
    with pytest.raises(TypeError, match="tls_ca"):
        pickle.dumps(kind(tls=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)))


def test_closing_a_copy_leaves_the_original_open(db):
    db.ping()
    copy.copy(db).close()
    assert db.ping()
