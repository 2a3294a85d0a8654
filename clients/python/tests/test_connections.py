import itertools
import os
import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

import jube
from jube import Txn

SECRET, READER = "an-admin-secret-for-tests", "a-reader-secret-for-tests"


@pytest.mark.parametrize(
    ("args", "meant"),
    [
        ((), "127.0.0.1:7457"),
        (("db.example",), "db.example:7457"),
        (("db.example", 80), "db.example:80"),
        (("[::1]:80",), "[::1]:80"),
        (("::1",), "[::1]:7457"),
        (("unix:/run/a:b",), "unix:/run/a:b"),
    ],
)
def test_addresses_are_read_as_people_write_them(monkeypatch, args, meant):
    monkeypatch.delenv("JUBE_ADDR", raising=False)
    assert repr(jube.Client(*args)) == f"Client({meant!r})"


@pytest.mark.parametrize(
    "text", ["", ":80", "host:", "host:65536", "redis://host:80", "/run/jube.sock", "unix:"]
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(ValueError, match=r"HOST:PORT|65535"):
        jube.Client(text)


def test_a_server_that_was_never_there_is_tried_once(connect):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        client = connect(f"127.0.0.1:{deaf.getsockname()[1]}", timeout=10_000)
        with pytest.raises(jube.Unreachable, match="is jubed running"):
            client.set("k", 1)
        with pytest.raises(ConnectionError):
            client.run_many([Txn().add("n")])


@pytest.mark.parametrize(
    "reply", [b"-ERR unknown command\r\n", b"\x02\0\0\0ab", b"\x0c\0\0\0\xf0\xff\xff\x7fJUBE\0\0\0\0"]
)
def test_a_peer_that_is_not_jube_gives_bad_frame(connect, reply):
    def answer():
        with listener.accept()[0] as peer:
            peer.sendall(reply)
            while peer.recv(1024):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        thread.submit(answer)
        with pytest.raises(jube.BadFrame):
            connect(f"127.0.0.1:{listener.getsockname()[1]}").get("k")


def test_threads_share_a_bounded_pool(proxy):
    with jube.Client(proxy.addr, max_connections=3) as db, ThreadPoolExecutor(12) as threads:
        sums = threads.map(lambda n: db.add(f"key/{n}", n), range(300))
        assert list(sums) == list(range(300))
    assert proxy.connections <= 3
    with pytest.raises(jube.BadRequest, match="closed"):
        db.get("k")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_shares_neither_connection_nor_tokens(db):
    db.add("n")
    if (child := os.fork()) == 0:
        try:
            for _ in range(50):
                db.add("n")
        finally:
            os._exit(0)
    for _ in range(50):
        db.add("n")
    os.waitpid(child, 0)
    assert db.get("n") == 101


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_ctrl_c_at_any_point_leaves_the_client_usable(db, shared_server):
    def interrupt(frame, event, _):
        nonlocal steps_left
        # Python runs a signal's handler when a call into C has returned.
        steps_left -= event == "c_return" and "flatbuffers" not in frame.f_code.co_filename
        if steps_left < 0:
            raise KeyboardInterrupt

    db.run(Txn().set("a", "first").set("b", "second"))
    for point in itertools.count():
        with jube.Client(shared_server.addr) as client:
            client.ping()
            steps_left = point
            try:
                sys.setprofile(interrupt)
                client.get("a")
                sys.setprofile(None)
                break
            except KeyboardInterrupt:
                assert client.get("b") == "second"
    assert point > 20


def test_a_unix_socket(start_server, tmp_path, connect):
    assert connect(start_server(listen=f"unix:{tmp_path}/socket").addr).add("n") == 1


def test_access_tokens(start_server, tmp_path, connect):
    (tmp_path / "tokens.toml").write_text(
        f"[admin]\nsecret = '{SECRET}'\nrole = 'admin'\n[reader]\nsecret = '{READER}'\nrole = 'read-only'\n"
    )
    addr = start_server("access_tokens_file = 'tokens.toml'", access_token=SECRET).addr
    connect(addr, access_token=SECRET).set("k", 1)
    reader = connect(addr, access_token=READER)
    for client in [reader, connect(addr), connect(addr, access_token=SECRET[::-1])]:
        with pytest.raises(jube.Unauthorized) as refusal:
            client.set("k", 2)
        assert "for-tests" not in str(refusal.value)
    assert reader.get("k") == 1


def test_tls_checks_the_authority_and_the_name(start_server, tmp_path, connect):
    authority, ca, other_ca = trustme.CA(), tmp_path / "ca.pem", tmp_path / "other.pem"
    authority.cert_pem.write_to_path(ca)
    trustme.CA().cert_pem.write_to_path(other_ca)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    addr = start_server("tls_cert = 'cert.pem'\ntls_key = 'key.pem'", tls_ca=ca).addr

    value = os.urandom(500_000)
    replies = connect(addr, tls_ca=ca).run_many([Txn().set("k", value).get("k")] * 20)
    assert [reply[1] == value for reply in replies] == [True] * 20
    assert connect(addr, tls=ssl.create_default_context(cafile=ca)).get("k") == value

    wrong_name = connect(addr.replace("127.0.0.1", "localhost"), tls_ca=ca)
    for client in [connect(addr, tls_ca=other_ca), connect(addr, tls=True), wrong_name]:
        with pytest.raises(jube.Unreachable, match="certificate is refused"):
            client.ping()
    with pytest.raises(jube.Error, match="TLS"):
        connect(addr).ping()


def test_tls_mistakes_are_named(db, shared_server, tmp_path):
    with pytest.raises(jube.Unreachable, match="does the server offer it"):
        jube.Client(shared_server.addr, tls=True, timeout=1).ping()
    with pytest.raises(ValueError, match=r"absent\.pem"):
        jube.Client(shared_server.addr, tls_ca=tmp_path / "absent.pem")
