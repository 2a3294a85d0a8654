import itertools
import threading
from contextlib import closing

import pytest
from proxy import REPLIES, REQUESTS, Proxy
from servers import eventually

import jube
from jube import Txn


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_a_counter_stays_exact_with_a_cut_at_every_byte(proxy, connect, direction):
    client = connect(proxy.addr)
    client.ping()
    for offset in itertools.count():
        proxy.cut_after(direction, offset)
        assert client.add("n") == offset + 1
        if proxy.cuts == offset:
            break
    assert offset > 50


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_a_cut_pipeline_takes_effect_once_and_in_order(db, proxy, direction):
    with jube.Client(proxy.addr) as client:
        for offset in range(0, 500, 23):
            client.set("n", 0)
            proxy.cut_after(direction, offset)
            # The second would succeed if it ran again after the third.
            txns = [Txn().add("n"), Txn().assert_eq("n", 2).add("n", 100), Txn().add("n"), Txn().get("n")]
            first, refused, third, read = client.run_many(txns)
            assert (first[0], type(refused), third[0], read[0]) == (1, jube.AssertFailed, 2, 2)
    assert proxy.cuts > 10


def test_a_read_is_not_repeated_after_the_writes_that_follow_it(db, proxy):
    with jube.Client(proxy.addr) as client:
        client.ping()
        proxy.cut_after(REPLIES, 0)
        read, write = client.run_many([Txn().get("n"), Txn().add("n")])
    assert (type(read), write[0]) == (jube.Unreachable, 1)


def test_lost_reads_of_a_commit_are_not_passed_off_as_absent(db, proxy):
    with jube.Client(proxy.addr) as client:
        client.ping()
        proxy.cut_after(REPLIES, 0)
        with pytest.raises(jube.OutcomeUnknown, match="committed at revision"):
            client.run(Txn().add("n").get("n"))
    assert db.get("n") == 1


def test_an_admin_change_is_not_resent(db, proxy):
    with jube.Client(proxy.addr) as client:
        client.ping()
        proxy.cut_after(REPLIES, 0)
        with pytest.raises(jube.OutcomeUnknown):
            client.create_snapshot("once")
    assert [snapshot.name for snapshot in db.snapshots()] == ["once"]


def test_without_retries_a_lost_write_is_unknown_and_a_lost_read_unreachable(proxy, connect):
    client = connect(proxy.addr, retry=False)
    for call, error in [(client.add, jube.OutcomeUnknown), (client.get, jube.Unreachable)]:
        client.ping()
        proxy.cut_after(REPLIES, 0)
        with pytest.raises(error, match=proxy.addr):
            call("n")
    assert client.get("n") == 1


def test_a_late_reply_is_not_taken_for_the_next(db, proxy, connect):
    db.run(Txn().set("a", "first").set("b", "second"))
    client = connect(proxy.addr, timeout=1)
    client.ping()
    proxy.replies_flow.clear()
    with pytest.raises(jube.Unreachable, match="in time"):
        client.get("a")
    proxy.replies_flow.set()
    assert client.get("b") == "second"


def test_a_write_is_not_resent_once_the_server_may_have_forgotten_it(start_server):
    server = start_server("retry_window = '1s'")
    with closing(Proxy(server.addr)) as proxy, jube.Client(proxy.addr) as client:
        client.ping()
        proxy.refusing = True
        proxy.cut_after(REPLIES, 0)
        threading.Timer(1.2, setattr, [proxy, "refusing", False]).start()
        with pytest.raises(jube.OutcomeUnknown, match="retry window"):
            client.add("n")
        assert client.get("n") == 1


def test_a_counter_stays_exact_while_the_server_is_killed(start_server):
    server, sums, done = start_server(), [], threading.Event()
    with jube.Client(server.addr) as db:

        def count():
            while not done.is_set():
                sums.append(db.add("n"))

        db.ping()
        threads = [threading.Thread(target=count) for _ in range(4)]
        for thread in threads:
            thread.start()
        try:
            for _ in range(3):
                goal = len(sums) + 50
                eventually(lambda goal=goal: len(sums) > goal)
                server.kill()
                server.start()
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert sorted(sums) == list(range(1, db.get("n") + 1))
