import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import jube
from jube import Txn


def test_threads_lose_no_update(db):
    def work(_):
        for _ in range(15):
            db.transact(lambda txn: txn.set("n", txn.get("n", 0) + 1))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(4)))
    assert db.get("n") == 60


@pytest.mark.parametrize(
    ("read", "meddle", "conflicts"),
    [
        (lambda txn: txn.get("q/1"), lambda db: db.set("q/1", 1), True),
        (lambda txn: txn.get("new"), lambda db: db.set("new", 1), True),
        (lambda txn: txn.mget("q/1", "q/3"), lambda db: db.delete("q/3"), True),
        (lambda txn: list(txn.keys(prefix="q/")), lambda db: db.set("q/2", 1), True),
        (lambda txn: list(txn.keys(prefix="q/")), lambda db: db.delete("q/3"), True),
        (lambda txn: list(txn.keys(prefix="r/")), lambda db: db.set("r/1", 1), True),
        (lambda txn: next(txn.keys(prefix="q/")), lambda db: db.set("q/0", 1), True),
        (lambda txn: next(txn.keys(prefix="q/")), lambda db: db.delete("q/3"), False),
        (lambda txn: next(txn.keys(reverse=True)), lambda db: db.set("q/1", 2), False),
        (lambda txn: (next(txn.keys()), txn.get("q/3")), lambda db: db.delete("q/3"), True),
        (lambda txn: txn.set("q/1", 5), lambda db: db.set("q/1", 2), False),
    ],
)
def test_a_commit_fails_just_if_what_was_read_has_changed(db, read, meddle, conflicts):
    db.run(Txn().set("q/1", 1).set("q/3", 3))
    txn = db.begin()
    read(txn)
    txn.set("out", 1)
    meddle(db)
    if conflicts:
        with pytest.raises(jube.Conflict):
            txn.commit()
    else:
        assert txn.commit() == db.record("out").revision
    assert db.exists("out") != conflicts


def test_an_exception_writes_nothing_and_is_retried_if_it_rests_on_stale_reads(db):
    db.run(Txn().set("a", 1).set("b", 1))
    seen = []

    def body(txn):
        a = txn.get("a")
        if not seen:
            db.run(Txn().add("a").add("b"))
        seen.append((a, txn.get("b")))
        txn.set("out", 1)
        raise LookupError(seen[-1])

    with pytest.raises(LookupError, match="2, 2"):
        db.transact(body)
    assert seen == [(1, 2), (2, 2)]
    assert not db.exists("out")


def test_stop_iteration_comes_out_as_itself(db):
    with pytest.raises(StopIteration):
        db.transact(lambda txn: next(txn.keys()))


def test_attempts_run_out(db, monkeypatch):
    monkeypatch.setattr("jube._core.transaction.MAX_ATTEMPTS", 3)
    with pytest.raises(jube.Conflict, match="3 attempts"):
        db.transact(lambda txn: (txn.get("n"), db.add("n")))
    assert db.get("n") == 3


def test_misuse_is_refused(db):
    async def body(txn):
        txn.set("k", 1)

    with pytest.raises(TypeError, match=r"jube\.asyncio"):
        db.transact(body)
    with pytest.raises(jube.BadRequest, match="leave that to transact"):
        db.transact(lambda txn: txn.commit())
    with pytest.raises(jube.BadRequest, match="has ended"):
        db.transact(lambda txn: txn).set("k", 1)
    with pytest.raises(jube.BadRequest, match="has ended"):
        next(db.transact(lambda txn: txn.scan()))


def test_a_transaction_sees_its_own_expiries_and_sums(db):
    db.set("k", 1, ttl=1000, flags=3)
    deadline = db.record("k").expires_at_ms
    txn = db.begin()
    assert txn.add("k", 2) == 3
    assert txn.record("k") == jube.Record("k", 3, 0, deadline, 3)
    with pytest.raises(jube.Overflow):
        txn.add("k", 2**63 - 1)
    txn.set("k", "text", keep_ttl=True)
    assert txn.record("k").expires_at_ms == deadline
    with pytest.raises(jube.WrongType):
        txn.add("k")
    assert (txn.expire("k", 9000), txn.expire("none", 1)) == (True, False)
    assert txn.record("k").expires_at_ms > deadline
    assert txn.persist("k")
    revision = txn.commit()
    assert db.record("k") == jube.Record("k", "text", revision, None, 0)


@pytest.mark.parametrize("seed", range(8))
def test_random_transactions_agree_with_a_dict(db, seed):
    dice, model = random.Random(seed), {}

    def key():
        return f"{dice.randrange(60):02}"

    for _ in range(6):
        txn = db.begin()
        for number in range(60):
            name, start, end = key(), *sorted([key(), key()])
            inside = sorted(row for row in model.items() if start <= row[0] < end)
            match dice.choices(["set", "add", "get", "delete", "scan", "delete_range"], [16, 4, 4, 3, 6, 1])[
                0
            ]:
                case "set":
                    txn.set(name, number)
                    model[name] = number
                case "add":
                    model[name] = model.get(name, 0) + 1
                    assert txn.add(name) == model[name]
                case "get":
                    assert txn.get(name) == model.get(name)
                case "delete":
                    assert txn.delete(name) == (model.pop(name, None) is not None)
                case "scan":
                    reverse, limit = dice.random() < 0.5, dice.choice([None, 1, 3])
                    rows = txn.scan(start=start, end=end, reverse=reverse, limit=limit)
                    assert list(rows) == sorted(inside, reverse=reverse)[:limit]
                case "delete_range":
                    txn.delete_range(start=start, end=end)
                    model = dict(model.items() - inside)
        txn.commit()
        assert dict(db.scan()) == model
