import inspect
import pickle
import time
from datetime import timedelta

import pytest
from servers import eventually

import jube
import jube.asyncio
from jube import Txn


@pytest.mark.parametrize("value", ["", "héllo\0", "12", b"", b"\xff\0", 0, -(2**63), 2**63 - 1])
def test_a_value_comes_back_as_it_went(db, value):
    revision = db.set("k", value, flags=7)
    assert db.record("k") == jube.Record("k", value, revision, None, 7)
    assert db.get("k", "default") == value
    assert db.run(Txn().assert_eq("k", value).assert_type("k", type(value)).get("k"))[2] == value


def test_a_large_value_crosses_both_ways(db, shared_server, connect):
    client, value = connect(shared_server.addr), bytes(range(256)) * 8000
    client.set("k", bytearray(value))
    assert client.get("k") == value


def test_everyday_calls(db):
    assert db.ping() is True
    assert (db.get("a"), db.get("a", 5), db.record("a"), db.exists("a")) == (None, 5, None, False)
    assert (db.add("a"), db.add("a", -3)) == (1, -2)
    assert db.mget("a", "b", "a") == [-2, None, -2]
    assert (db.mget(), db.delete()) == ([], 0)
    assert db.set("a", 1, nx=True) is None
    assert db.set("b", 1, xx=True) is None
    assert db.set("b", 2, nx=True) < db.set("b", 3, xx=True)
    assert db.mget("a", "b") == [-2, 3]
    assert db.delete("a", "b", "c") == 2
    assert db.checkpoint() == db.info()["checkpointed_revision"]
    assert {"name", "bytes", "used_bytes"} == set(db.info()["regions"][0])


def test_the_manifest_shows_growth(start_server, connect):
    client = connect(start_server().addr)

    def length():
        return sum(region["length"] for region in client.manifest()["regions"])

    manifest = client.manifest()
    assert (manifest["format_major"], manifest["page_size"], length()) == (1, 4096, 64 << 20)
    assert manifest["features"]
    assert {feature["need"] for feature in manifest["features"]} <= {"read", "write", "optional"}
    client.grow(80 << 20)
    assert length() == client.info()["file_bytes"] == 80 << 20
    with pytest.raises(jube.BadRequest, match="cannot grow"):
        client.grow(64 << 20)


def test_expiry(db):
    def seconds_left():
        return round(db.record("k").expires_at_ms / 1000 - time.time(), -3)

    db.set("k", 1, ttl=3000)
    assert seconds_left() == 3000
    db.set("k", 2, keep_ttl=True)
    assert seconds_left() == 3000
    assert db.expire("k", timedelta(seconds=9000)) is True
    assert seconds_left() == 9000
    assert db.persist("k") is True
    assert db.record("k").expires_at_ms is None
    db.set("k", 1, expires_at_ms=0)
    assert (db.expire("k", 1), db.persist("k")) == (False, False)
    db.set("k", 1, ttl=1e-9)
    eventually(lambda: not db.exists("k"))


def test_scans_page_by_themselves(db):
    rows = [(f"p/{n:04}", "x" * 1000) for n in range(600)]
    with db.pipeline() as pipe:
        for key, value in [*rows, ("p", 1), ("p0", 1), ("é/1", 1), ("ê", 1)]:
            pipe.set(key, value)
        pipe.execute()
    assert list(db.scan(prefix="p/")) == rows
    assert list(db.scan(prefix="p/", reverse=True, limit=500)) == rows[::-1][:500]
    assert list(db.keys(prefix="p/", start="p/0598")) == ["p/0598", "p/0599"]
    assert [record.key for record in db.records(end="p/0001")] == ["p", "p/0000"]
    assert list(db.keys(prefix="é")) == ["é/1"]
    assert list(db.keys(limit=0)) == list(db.keys(start="z", end="a")) == []
    assert db.run(Txn().scan(limit=1, keys_only=True))[0] == jube.Page(["p"], [], more=True)
    assert db.delete_range(prefix="p/") == 600
    assert list(db.keys()) == ["p", "p0", "é/1", "ê"]


@pytest.mark.parametrize(
    ("holds", "fails"),
    [
        (lambda t, r: t.assert_exists("n"), lambda t, r: t.assert_exists("none")),
        (lambda t, r: t.assert_absent("none"), lambda t, r: t.assert_absent("n")),
        (lambda t, r: t.assert_type("s", str), lambda t, r: t.assert_type("s", bytes)),
        (lambda t, r: t.assert_eq("s", "text"), lambda t, r: t.assert_eq("s", b"text")),
        (lambda t, r: t.assert_eq("n", 5), lambda t, r: t.assert_eq("n", 0)),
        (lambda t, r: t.assert_int("n", min=5), lambda t, r: t.assert_int("n", min=6)),
        (lambda t, r: t.assert_int("n", max=5), lambda t, r: t.assert_int("n", max=0)),
        (lambda t, r: t.assert_revision("n", r), lambda t, r: t.assert_revision("n", 0)),
        (lambda t, r: t.assert_range(count=3, revision=r), lambda t, r: t.assert_range(count=2, revision=r)),
    ],
)
def test_an_assertion_guards_its_transaction(db, holds, fails):
    revision = db.run(Txn().set("n", 5).set("s", "text").set("done", 0)).revision
    with pytest.raises(jube.AssertFailed) as failure:
        db.run(fails(Txn().get("n"), revision).add("done"))
    assert failure.value.op == 1
    assert list(db.run(holds(Txn().get("n"), revision).add("done"))) == [5, None, 1]


def test_a_token_of_ones_own_commits_once(db):
    txn = Txn(token="order-17", sequence=1).add("n").scan()
    first, second = db.run(txn), db.run(txn)
    assert (len(first), first.replayed, first[1].keys) == (2, False, ["n"])
    assert second == jube.Reply([1, None], first.revision, replayed=True)
    with pytest.raises(jube.BadRequest):
        db.run(Txn(token="order-17", sequence=1).add("n", 2))


def test_refusals_have_their_own_classes(db):
    db.run(Txn().set("text", "a").set("most", 2**63 - 1))
    with pytest.raises(jube.Overflow):
        db.add("most")
    with pytest.raises(jube.WrongType, match="text") as failure:
        db.add("text")
    copy = pickle.loads(pickle.dumps(failure.value))
    assert (type(copy), str(copy), copy.op) == (jube.WrongType, str(failure.value), 0)


def test_the_servers_limits_are_errors_that_leave_the_client_working(start_server):
    with jube.Client(start_server("max_frame_size = '64KiB'").addr) as db:
        with pytest.raises(jube.TooLarge, match="65536"):
            db.set("k", bytes(70_000))
        assert db.add("k") == 1


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda db: db.get(""), jube.InvalidKey, "empty"),
        (lambda db: db.get("é" * 513), jube.InvalidKey, "1026 bytes"),
        (lambda db: db.get("\ud800"), jube.InvalidKey, "Unicode"),
        (lambda db: db.get(b"k"), TypeError, "str, not bytes"),
        (lambda db: db.mget([["a"]]), TypeError, "str, not list"),
        (lambda db: db.set("k", 1.5), TypeError, "not float"),
        (lambda db: db.set("k", True), TypeError, "not bool"),
        (lambda db: db.set("k", None), TypeError, "not NoneType"),
        (lambda db: db.set("k", 2**63), jube.Overflow, "9223372036854775807"),
        (lambda db: db.set("k", 1, ttl=0), ValueError, "more than 0"),
        (lambda db: db.set("k", 1, ttl=float("nan")), ValueError, "more than 0"),
        (lambda db: db.set("k", 1, ttl=float("inf")), jube.Overflow, "ttl"),
        (lambda db: db.set("k", 1, ttl="1s"), TypeError, "seconds"),
        (lambda db: db.set("k", 1, ttl=1, keep_ttl=True), ValueError, "only one"),
        (lambda db: db.set("k", 1, flags=-1), ValueError, "flags"),
        (lambda db: db.add("k", 0.5), TypeError, "delta"),
        (lambda db: db.grow("1GiB"), TypeError, "size"),
        (lambda db: db.scan(limit=-1), ValueError, "limit"),
        (lambda db: db.scan(prefix=b"k"), TypeError, "prefix"),
        (lambda db: db.delete_range(prefix=""), ValueError, "needs a prefix"),
        (lambda db: db.run(db.pipeline().set("k", 1)), TypeError, "Txn"),
        (lambda db: db.watch("k", prefix="k"), ValueError, "either"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(db, mistake, error, words):
    with pytest.raises(error, match=words):
        mistake(db)
    assert list(db.keys()) == []


@pytest.mark.parametrize("name", jube.asyncio.__all__)
def test_both_clients_offer_the_same_documented_calls(name):
    def calls(kind):
        methods = inspect.getmembers(kind, inspect.isfunction)
        public = {name: method for name, method in methods if name[0] != "_" and name != "aclose"}
        assert all(method.__doc__ for method in public.values())
        return {name: list(inspect.signature(method).parameters) for name, method in public.items()}

    assert calls(getattr(jube, name)) == calls(getattr(jube.asyncio, name))
