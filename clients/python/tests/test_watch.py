import threading
from contextlib import closing

import pytest
from proxy import REPLIES, Proxy
from servers import PATIENCE, eventually

import jube
from jube import Txn


def test_every_kind_of_change_arrives(db):
    with db.watch(prefix="w/") as watch, db.watch("w/a") as one_key:
        assert watch.poll() is None
        revision = db.run(Txn().set("w/a", 1).set("w/ab", "x").set("other", 1)).revision
        db.delete("w/a")
        db.delete_range(start="w/ab")
        db.set("w/c", 1, ttl=0.001)

        commit = next(watch)
        assert commit.revision == watch.revision == revision
        assert [(c.kind, c.key, c.value) for c in commit.changes] == [("set", "w/a", 1), ("set", "w/ab", "x")]
        assert next(one_key).changes == commit.changes[:1]
        assert next(watch).changes == [jube.Change("deleted", "w/a")]
        [gone] = next(watch).changes
        assert [gone.covers(key) for key in ["w/a", "w/ab", "w/é", "x"]] == [False, True, True, False]
        assert [next(watch).changes[0].kind for _ in range(2)] == ["set", "expired"]


def test_an_idle_watch_keeps_up_with_the_revision(db):
    with db.watch(prefix="quiet/") as watch:
        revision = db.set("elsewhere", 1)
        eventually(lambda: watch.poll(0.05) is None and watch.revision >= revision)


def test_a_commit_of_many_frames_arrives_whole_and_once_across_cuts(start_server):
    server = start_server("max_frame_size = '64KiB'")
    with jube.Client(server.addr) as db, closing(Proxy(server.addr)) as proxy:
        keys = [f"{n:02}" for n in range(20)]
        txn = Txn()
        for key in keys:
            db.set(key, bytes(20_000))
            txn.expire(key, 1000)
        with jube.Client(proxy.addr) as client, client.watch() as watch:
            for offset in [0, 100, 100_000, 300_000]:
                proxy.cut_after(REPLIES, offset)
                revision = db.run(txn).revision
                commit = watch.poll(PATIENCE)
                assert (commit.revision, [change.key for change in commit.changes]) == (revision, keys)
        assert proxy.cuts == 4


def test_a_watch_resumes_after_a_crash(start_server):
    server = start_server()
    with jube.Client(server.addr) as db, db.watch("n") as watch:
        db.add("n")
        assert next(watch).changes[0].value == 1
        db.add("n")
        server.kill()
        server.start()
        db.add("n")
        assert [next(watch).changes[0].value for _ in range(2)] == [2, 3]


def test_a_watch_gives_up_on_a_server_that_stays_away_and_can_go_on_later(db, proxy):
    with jube.Client(proxy.addr, timeout=1) as client, client.watch() as watch:
        proxy.refusing = True
        proxy.cut_now()
        revision = db.set("k", 1)
        with pytest.raises(jube.Unreachable):
            next(watch)
        proxy.refusing = False
        assert next(watch).revision == revision


def test_a_rollback_is_no_silent_gap(db):
    before = db.create_snapshot("before")
    with db.watch() as watch:
        rolled_back = db.rollback("before")
        with pytest.raises(jube.HistoryGone):
            next(watch)
    with pytest.raises(jube.HistoryGone) as gone:
        db.watch(after=before)
    assert gone.value.oldest_revision == rolled_back


def test_another_thread_can_end_a_loop_over_a_watch(db):
    watch = db.watch()
    threading.Timer(0.05, watch.close).start()
    assert list(watch) == []


@pytest.mark.parametrize("commits_seen", [0, 5])
def test_a_watch_does_not_resume_on_another_store(start_server, commits_seen):
    server = start_server()
    with jube.Client(server.addr) as db:
        db.set("old", 1)
        with db.watch() as watch:
            for _ in range(commits_seen):
                assert db.set("old", 1) == next(watch).revision
            server.kill()
            (server.folder / "data.jube").unlink()
            server.start()
            db.run_many([Txn().set("new", 1)] * 10)
            with pytest.raises(jube.HistoryGone):
                next(watch)
