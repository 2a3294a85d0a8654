import pytest

import jube
from jube import Txn


def test_a_pipeline_is_one_transaction_by_default(db):
    with db.pipeline() as pipe:
        revision, total, value = pipe.set("a", "x").add("n", 2).get("a").execute()
        assert (revision, total, value) == (db.record("a").revision, 2, "x")
        assert pipe.exists("a").exists("b").execute() == [True, False]
        assert pipe.execute() == []
        with pytest.raises(jube.WrongType):
            pipe.add("n").add("a").execute(raise_on_error=False)
    assert db.get("n") == 2


def test_without_a_transaction_each_operation_stands_alone(db):
    pipe = db.pipeline(transaction=False)
    _, refusal, total = pipe.set("a", "x").add("a").add("n").execute(raise_on_error=False)
    assert (type(refusal), total) == (jube.WrongType, 1)
    with pytest.raises(jube.WrongType) as failure:
        pipe.get("a").add("a").add("n").execute()
    assert failure.value.op == 1
    with pytest.raises(ValueError, match="guards nothing"):
        pipe.assert_absent("n").add("n").execute()
    assert db.get("n") == 2


def test_many_transactions_keep_their_order(db, shared_server, connect):
    replies = connect(shared_server.addr).run_many(
        Txn().assert_int("m").add("m") if n == 600 else Txn().add("n") for n in range(1200)
    )
    assert isinstance(replies.pop(600), jube.AssertFailed)
    assert [reply[0] for reply in replies] == list(range(1, 1200))


def test_a_pipeline_larger_than_all_buffers_does_not_deadlock(db, shared_server, connect):
    value = bytes(100_000)
    replies = connect(shared_server.addr).run_many([Txn().set("k", value).get("k").delete("k")] * 200)
    assert [reply[1] == value for reply in replies] == [True] * 200


def test_reads_that_are_refused_together_are_still_answered_one_by_one(start_server):
    with jube.Client(start_server("max_frame_size = '64KiB'").addr) as db:
        db.set("k", value := bytes(40_000))
        assert db.pipeline(transaction=False).get("k").exists("none").get("k").execute() == [
            value,
            False,
            value,
        ]
