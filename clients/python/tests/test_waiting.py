import asyncio
import gc
import itertools
import socket
import time
from contextlib import closing

import pytest
from proxy import REPLIES, Proxy
from servers import PATIENCE, eventually

import jube
import jube.asyncio
from jube import Txn


def order(amount=3):
    return Txn().assert_int("stock", min=amount).add("stock", -amount)


def test_a_transaction_waits_until_its_assertion_holds(db, either, background):
    client = either()
    db.set("stock", 0)
    began = time.monotonic()
    with pytest.raises(jube.AssertFailed, match="stock") as failure:
        client.run(order(), wait=0.1)
    assert (failure.value.op, time.monotonic() - began >= 0.1) == (0, True)
    waiting = background(client.run, order(), wait=None)
    db.add("stock", 2)
    db.add("stock", 2)
    assert waiting.result()[1] == db.get("stock") == 1


def test_other_errors_do_not_wait(db, either):
    db.set("text", "a")
    with pytest.raises(jube.WrongType):
        either().run(Txn().add("text"), wait=None)


@pytest.mark.parametrize("token", [None, "mine"])
def test_a_wait_outlasts_the_time_out_and_the_retry_window(start_server, either, background, token):
    server = start_server("retry_window = '1s'")
    with closing(Proxy(server.addr)) as proxy, jube.Client(server.addr) as db:
        client = either(proxy.addr, timeout=1)
        waiting = background(client.run, Txn(token=token).assert_exists("go").add("n"), wait=PATIENCE)
        time.sleep(1.3)
        proxy.cut_now()
        time.sleep(0.4)
        db.set("go", 1)
        assert waiting.result()[1] == db.get("n") == 1


def test_a_wait_whose_answer_is_lost_commits_once(db, proxy, either, background):
    client = either(proxy.addr)
    client.ping()
    proxy.cut_after(REPLIES, 0)
    waiting = background(client.run, order(), wait=PATIENCE)
    db.set("stock", 9)
    assert (waiting.result().replayed, db.get("stock")) == (True, 6)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_wait_goes_on_after_a_restart(start_server, either, background, stop):
    server = start_server()
    client = either(server.addr)
    client.ping()
    waiting = background(client.run, order(), wait=PATIENCE)
    time.sleep(0.1)
    getattr(server.process, stop)()
    server.process.wait()
    server.start()
    client.set("stock", 7)
    assert waiting.result()[1] == client.get("stock") == 4


def test_waits_starve_neither_calls_nor_each_other(either, background):
    client = either(max_connections=1, max_waits=2)
    waits = []
    for n in range(5):
        waits.append(background(client.run, Txn().assert_exists(f"go/{n}").add("n"), wait=None))
        time.sleep(0.02)
    for n in reversed(range(5)):
        client.set(f"go/{n}", 1)
        assert waits[n].result(PATIENCE)[1] == 5 - n


def test_a_cancelled_wait_does_nothing_later(db):
    async def main():
        async with jube.asyncio.Client(max_waits=1) as client:
            for _ in range(3):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(client.run(order(), wait=None), 0.05)
            eventually(lambda: db.info()["connections"] == 1)
            db.set("stock", 9)
            assert (await client.run(order(1), wait=1))[1] == 8

    gc.collect()  # Closes the clients that other tests have dropped.
    asyncio.run(main())


def test_closing_the_client_ends_its_waits(either, background, monkeypatch):
    monkeypatch.setattr("jube._core.wait.LONGEST_SLICE", 0.05)
    client = either()
    waiting = background(client.run, order(), wait=None)
    time.sleep(0.1)
    client.close()
    assert isinstance(waiting.exception(PATIENCE), jube.BadRequest)


@pytest.mark.parametrize(
    "call",
    [lambda db: db.run(order(), wait=1), lambda db: db.queue("q").put(1), lambda db: db.lock("l").acquire()],
)
def test_an_older_server_is_named_as_such(official, either, background, call):
    def serve():
        refusal = {"code": official.number("ErrorCode", "Unsupported"), "message": "number 99 is unknown"}
        answers = [("HelloResponse", {"max_frame_size": 4096}), ("Error", refusal)]
        with listener.accept()[0] as peer:
            for number, (name, body) in zip(itertools.count(1), answers):
                peer.recv(int.from_bytes(peer.recv(4), "little"), socket.MSG_WAITALL)
                frame = official.write(name, body, id=number)
                peer.sendall(len(frame).to_bytes(4, "little") + frame)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        background(serve)
        with pytest.raises(jube.Unsupported, match="too old"):
            call(either(f"127.0.0.1:{listener.getsockname()[1]}"))


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda db: db.run(order(), wait=-1), ValueError, "wait must be at least 0"),
        (lambda db: db.run(order(), wait=float("nan")), ValueError, "wait"),
        (lambda db: db.lock("l").acquire(wait=True), TypeError, "None to wait for ever"),
        (lambda db: db.lock("l", ttl=0), ValueError, "ttl"),
        (lambda db: db.lock(""), ValueError, "empty"),
        (lambda db: db.lock("l", on_lost=asyncio.sleep), TypeError, "plain function"),
        (lambda db: db.lock("l").release(), jube.LeaseLost, "acquire first"),
        (lambda db: Txn().assert_held(db.lock("l")), jube.LeaseLost, "acquire first"),
        (lambda db: Txn().assert_held("l"), TypeError, "not str"),
        (lambda db: Txn().done(None), TypeError, "not NoneType"),
        (lambda db: db.queue(b"q"), TypeError, "name must be a str"),
        (lambda db: db.queue("q", max_attempts=0), ValueError, "at least 1"),
        (lambda db: db.queue("q").put({}), TypeError, "not dict"),
        (lambda db: db.queue("q").put(1, delay=-1), ValueError, "delay"),
        (lambda db: db.queue("q").put_many("abc"), TypeError, "use put"),
        (lambda db: db.queue("q").take(lease=0), ValueError, "lease"),
        (lambda db: db.queue("q").take_many(1001), ValueError, "1 to 1000"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(db, mistake, error, words):
    with pytest.raises(error, match=words):
        mistake(db)
    assert not db.keys()
