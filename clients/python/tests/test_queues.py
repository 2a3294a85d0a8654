import time
from dataclasses import astuple

import pytest
from proxy import REPLIES, REQUESTS
from servers import PATIENCE

import jube
from jube import Txn


def counts(queue):
    """Ready, delayed, taken and dead."""
    return astuple(queue.counts())[:4]


def test_jobs_come_in_order_of_readiness(either):
    mail, values = either().queue("mail"), ["a", b"\xff", 0, ""]
    mail.put("next year", delay=10**8)
    later = mail.put("later", delay=1)
    ids = mail.put_many(iter(values))
    jobs = [mail.take(wait=PATIENCE) for _ in range(5)]
    assert [(job.id, job.value) for job in jobs] == [*zip(ids, values, strict=True), (later, "later")]
    assert (mail.take(), mail.take(wait=0.01), counts(mail)) == (None, None, (0, 1, 5, 0))
    for job in jobs:
        assert (job.attempts, list(job.done())) == (1, [])
    assert counts(mail) == (0, 1, 0, 0)


def test_a_job_and_its_data_commit_together_or_not_at_all(either):
    db = either()
    mail = db.queue("mail")
    with pytest.raises(jube.AssertFailed):
        db.run(Txn().enqueue("mail", "never").assert_exists("none"))
    _, id = db.run(Txn().add("orders").enqueue(mail, "receipt"))
    job = mail.take()
    with pytest.raises(jube.AssertFailed) as failure:
        job.done(Txn().add("sent").assert_exists("none"))
    assert (job.id, failure.value.op, counts(mail)) == (id, 1, (0, 0, 1, 0))
    assert list(job.done(Txn().add("sent").get("orders"))) == [1, 1]


def test_a_stalled_workers_job_passes_on(either):
    db = either()
    mail = db.queue("mail")
    mail.put("receipt")
    stalled, second = mail.take(lease=0.05), mail.take(wait=PATIENCE)
    assert (second.id, second.attempts) == (stalled.id, 2)
    for late in [
        lambda: stalled.done(Txn().assert_exists("none").add("sent")),
        lambda: stalled.extend(30),
        stalled.release,
        lambda: db.run(Txn().assert_held(stalled).add("sent"), wait=None),
    ]:
        with pytest.raises(jube.LeaseLost):
            late()
    second.extend(1000)
    assert db.run(Txn().assert_held(second).add("sent"))[1] == 1
    second.release(delay=1000)
    assert counts(mail) == (0, 1, 0, 0)


def test_a_job_that_keeps_failing_is_dead_until_retried(either):
    mail = either().queue("mail", max_attempts=2)
    first, second, third = mail.put_many("abc"[n] for n in range(3))
    for _ in range(6):
        mail.take().release()
    assert (mail.take(), [(job.id, job.attempts) for job in mail.dead()]) == (
        None,
        [(first, 2), (second, 2), (third, 2)],
    )
    assert [mail.retry(first), mail.retry(first), mail.discard(second), mail.discard(second)] == [
        True,
        False,
    ] * 2
    assert mail.retry_all() == 1
    assert [(job.value, job.attempts) for job in mail.take_many(9)] == [("a", 1), ("c", 1)]


def test_batches_beyond_a_page_and_the_limit_on_ranges(db):
    mail = db.queue("mail", max_attempts=1)
    ids = mail.put_many(f"{n:0300}" for n in range(2100))
    assert counts(mail) == (2100, 0, 0, 0)
    taken = []
    while jobs := mail.take_many(1000, lease=0.001):
        taken += [job.id for job in jobs]
    time.sleep(0.01)
    assert taken == ids == [job.id for job in mail.dead()]
    assert mail.retry_all() == 2100
    txn = Txn()
    while jobs := mail.take_many(1000):
        for job in jobs:
            txn.done(job)
    db.run(txn)
    assert counts(mail) == (0, 0, 0, 0)


def test_a_job_can_be_finished_by_a_transaction_that_reads(db):
    def forward(txn):
        txn.enqueue("archive", txn.get(job.value))
        txn.assert_held(job)
        txn.done(job)

    db.run(Txn().set("letter", "text").enqueue("mail", "letter"))
    job = db.queue("mail").take()
    db.transact(forward)
    with pytest.raises(jube.LeaseLost):
        db.transact(forward)
    assert [job.value for job in db.queue("archive").take_many(9)] == ["text"]


def test_names_and_prefixes_keep_queues_apart(db):
    queues = [db.queue(name) for name in ["a", "a/b", "a%2Fb", "a0", "a/", "é*"]] + [
        db.queue("a", prefix="mine/")
    ]
    for n, queue in enumerate(queues):
        queue.put(n)
    assert db.keys(prefix="mine/queue/a/")
    assert [[job.value for job in queue.take_many(9)] for queue in queues] == [[n] for n in range(7)]


@pytest.mark.parametrize("direction", [REQUESTS, REPLIES])
def test_a_resend_puts_takes_and_finishes_once(db, proxy, either, direction):
    def cut(call, *args):
        client.ping()
        proxy.cut_after(direction, 10)
        return call(*args)

    client = either(proxy.addr)
    mail = client.queue("mail")
    first, _ = cut(mail.put_many, ["a", "b"])
    job = cut(mail.take)
    assert (job.id, job.value, job.attempts, counts(mail)) == (first, "a", 1, (1, 0, 1, 0))
    assert cut(job.done, Txn().add("sent"))[0] == db.get("sent") == 1
    assert (proxy.cuts, counts(mail)) == (3, (1, 0, 0, 0))
