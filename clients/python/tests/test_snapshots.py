from concurrent.futures import ThreadPoolExecutor

import pytest

import jube
from jube import Txn


def test_a_snapshot_does_not_change(db):
    revision = db.run(Txn().set("a", 1).set("b", 2)).revision
    with db.snapshot() as snapshot, ThreadPoolExecutor(4) as threads:
        db.run(Txn().add("a").delete("b").set("c", 3))
        assert (snapshot.revision, dict(snapshot.scan())) == (revision, {"a": 1, "b": 2})
        assert list(threads.map(snapshot.get, "abc" * 20)) == [1, 2, None] * 20
        with pytest.raises(jube.NotWritable):
            snapshot.run(Txn().set("a", 5))
    with pytest.raises(jube.BadRequest, match="closed"):
        snapshot.get("a")


def test_named_snapshots(db):
    db.set("k", "old")
    revision = db.create_snapshot("before")
    db.set("k", "new")
    assert [(s.name, s.revision, s.keys) for s in db.snapshots()] == [("before", revision, 1)]
    with db.snapshot("before") as snapshot:
        assert snapshot.get("k") == db.run(Txn(snapshot="before").get("k"))[0] == "old"
    with pytest.raises(jube.AlreadyExists):
        db.create_snapshot("before")
    assert db.rollback("before") > revision
    assert db.get("k") == "old"
    db.drop_snapshot("before")
    with pytest.raises(jube.NoSuchSnapshot):
        db.snapshot("before")


def test_a_snapshot_that_lost_its_connection_never_reads_newer_data(db, proxy):
    with jube.Client(proxy.addr) as client, client.snapshot() as snapshot:
        db.set("k", 1)
        proxy.cut_now()
        for words in ["lost", "open it again"]:
            with pytest.raises(jube.Unreachable, match=words):
                snapshot.get("k")
