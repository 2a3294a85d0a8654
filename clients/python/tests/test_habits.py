"""What people type who come from redis-py or jubectl."""

import asyncio
import pickle
import warnings

import pytest

import jube
import jube.asyncio

SECRET = "an-admin-secret-for-tests"


def test_many_keys_at_once(db, shared_server, connect):
    client = connect(shared_server.addr)
    assert client.mset({"a": 1, "b": "x"}) == db.record("a").revision == db.record("b").revision
    for keys in [["a", "b"], ("a", "b"), iter("ab"), {"a": 0, "b": 0}.keys(), db.keys()]:
        assert client.mget(keys) == [1, "x"]
    assert (client.mget([]), client.mget(["a"], "c")) == ([], [1, None])
    with pytest.raises(TypeError, match="not float"):
        client.mset({"a": 2, "b": 0.5})
    with pytest.raises(TypeError, match="dict"):
        client.mset(["ab"])
    assert db.get("a") == 1


@pytest.mark.parametrize("count", [7, 8, 9, 100, 1024, 1025])
@pytest.mark.parametrize("make", [lambda n: n, lambda n: b"%05d" % n, lambda n: "é" * (n % 50)])
def test_a_long_mget(db, count, make):
    stored = {f"key/{n}": make(n) for n in range(count)}
    db.mset(stored)
    assert db.mget(stored) == list(stored.values())
    keys = [*stored, "absent", "key/0", "k" * 1024]
    with db.snapshot() as snapshot:
        assert snapshot.mget(keys) == [*stored.values(), None, make(0), None]
    for bad, error in [("", jube.InvalidKey), ("k" * 1025, jube.InvalidKey), (5, TypeError)]:
        with pytest.raises(error, match="key"):
            db.mget(*stored, bad)


def test_counters_and_expiry_by_their_names_in_redis(db):
    def use(target):
        target.set("lease", "me", ex=3000)
        return [
            target.incr("n"),
            target.incr("n", 5),
            target.decr("n", 6),
            target.ttl("n"),
            target.ttl("none"),
        ]

    pipe = db.pipeline()
    use(pipe)
    assert pipe.execute()[1:] == use(db) == db.transact(use) == [1, 6, 0, -1, -2]
    assert 2000 < db.ttl("lease") <= 3000
    db.transact(lambda txn: txn.mset({"a": 1, "b": 2}, ttl=9000))
    assert 8000 < db.ttl("b") <= 9000
    with pytest.raises(ValueError, match="only one"):
        db.set("k", 1, ex=1, ttl=1)


def test_a_listing_is_true_only_if_it_has_a_row(db):
    db.set("a", 1)
    for listing in [db.keys, db.scan, db.records, db.begin().keys]:
        rows = listing()
        assert (bool(listing(prefix="b")), bool(rows), len(list(rows)), bool(rows)) == (False, True, 1, False)
    assert [bool(page) for page in db.run(jube.Txn().scan().scan(prefix="b"))] == [True, False]
    with pytest.raises(TypeError, match="anext"):
        bool(jube.asyncio.Client().keys())


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda db: db.watch("user:").close(), r"watch\(prefix='user:'\)"),
        (lambda db: db.watch("user/").close(), r"watch\(prefix='user/'\)"),
        (lambda db: db.watch("user:*").close(), r"watch\(prefix='user:'\)"),
        (lambda db: db.watch(prefix="user:*").close(), "prefix='user:'"),
        (lambda db: db.keys(prefix="user:*:name"), "prefix='user:'"),
        (lambda db: jube.Txn().scan(prefix="*"), "prefix=''"),
        (lambda db: db.delete_range(prefix="user:*"), "prefix='user:'"),
        (lambda db: db.delete("user:*"), r"delete_range\(prefix='user:'\)"),
    ],
)
def test_a_pattern_gets_a_hint_at_the_callers_line(db, slip, hint):
    db.set("user:1", 1)
    with pytest.warns(UserWarning, match=hint) as caught:
        slip(db)
    assert ([warning.filename for warning in caught], db.get("user:1")) == ([__file__], 1)


def test_a_star_is_still_an_ordinary_character(db):
    db.mset({"a*": 1, "ab": 2})
    with warnings.catch_warnings(action="ignore"):
        assert list(db.keys(prefix="a*")) == ["a*"]
    assert db.delete("a*") == 1


def test_the_access_token_comes_from_the_environment_or_a_file(start_server, tmp_path, monkeypatch):
    (tmp_path / "tokens.toml").write_text(f"[admin]\nsecret = '{SECRET}'\nrole = 'admin'\n")
    addr = start_server("access_tokens_file = 'tokens.toml'", access_token=SECRET).addr
    for saved in [f"{SECRET}\n", f"\N{BYTE ORDER MARK}{SECRET}\r\n"]:
        assert jube.Client(addr, access_token=saved).ping()
    with pytest.raises(jube.Unauthorized, match="JUBE_TOKEN"):
        jube.Client(addr).ping()

    monkeypatch.setenv("JUBE_TOKEN", f"{SECRET}\n")
    assert asyncio.run(jube.asyncio.Client(addr).ping())
    pickled = pickle.dumps(jube.Client(addr))
    with pytest.raises(jube.Unauthorized):
        jube.Client(addr, access_token=SECRET[::-1]).ping()
    monkeypatch.delenv("JUBE_TOKEN")
    assert pickle.loads(pickled).ping()


def test_a_server_without_tokens_ignores_the_variable(db, monkeypatch):
    monkeypatch.setenv("JUBE_TOKEN", SECRET)
    assert jube.Client().ping()
