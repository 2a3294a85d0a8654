"""A client with several addresses. The members are stand-ins in front of one server."""

import pickle
import time
from contextlib import ExitStack, closing

import pytest
from member import Member
from servers import PATIENCE, eventually

import jube

LED_BY_THE_FIRST = [("Leader", 1), ("Follower", 1), ("Follower", 1)]


@pytest.fixture
def cluster(db, shared_server, official):
    with ExitStack() as cleanup:
        yield lambda standings=LED_BY_THE_FIRST: [
            cleanup.enter_context(closing(Member(shared_server.addr, official, *standing)))
            for standing in standings
        ]


def addresses(members):
    return [member.addr for member in members]


def requests(members):
    return [len(member.requests) for member in members]


def depose_silently(members):
    old, follower, new = members
    old.mute, follower.term, new.term, new.role = True, 2, 2, "Leader"


@pytest.mark.parametrize(
    ("args", "meant"),
    [
        ([" a:1, b ,[::1]:2,a:1,"], ["a:1", "b:7457", "[::1]:2"]),
        (["a,b", 5], ["a:5", "b:5"]),
        ([("a:1", "unix:/b,c:1")], ["a:1", "unix:/b,c:1"]),
        (["unix:/a, unix:/b,c:1"], ["unix:/a", "unix:/b", "c:1"]),
        (["unix:/a,b"], ["unix:/a,b"]),
        ([], ["x:1", "y:2"]),
    ],
)
def test_lists_are_read_and_pickled(monkeypatch, args, meant):
    monkeypatch.setenv("JUBE_ADDR", "x:1,y:2")
    client = jube.Client(*args)
    for each in client, pickle.loads(pickle.dumps(client)):
        assert list(map(str, each._pool.dialer.addresses)) == meant
        assert repr(each) == f"Client({','.join(meant)!r})"


def test_a_path_that_exists_is_no_list(tmp_path):
    (tmp_path / "a,b:1").touch()
    assert len(jube.Client(f"unix:{tmp_path}/a,b:1")._pool.dialer.addresses) == 1


@pytest.mark.parametrize("bad", [",", [], "a:1,b:", ["a:1,b:2"], ("a", 1)])
def test_a_bad_list_is_refused(bad):
    with pytest.raises((ValueError, TypeError)):
        jube.Client(bad)


@pytest.mark.parametrize(
    ("standings", "expected"),
    [
        ([("Follower", 1), ("Learner", 1), ("Leader", 1)], [0, 0, 1]),
        ([("Leader", 1), ("Follower", 2), ("Leader", 2)], [0, 0, 1]),
        ([("Follower", 3), ("Leader", 2), ("Follower", 2)], [0, 1, 0]),
        ([("None_", 0), ("Follower", 1), ("Follower", 1)], [0, 1, 0]),
    ],
)
def test_requests_go_to_the_best_member_that_answers(cluster, connect, standings, expected):
    members = cluster(standings)
    connect(addresses(members)).set("k", 1)
    assert requests(members) == expected


def test_a_silent_address_is_passed_over_and_the_leader_is_remembered(cluster, connect):
    members = cluster()
    depose_silently(members)
    client = connect(addresses(members))
    client.ping()
    members[2].cut_now()
    assert client.add("n", 1) == 1
    assert members[0].connections == 1


def test_a_server_that_has_fallen_out_of_the_cluster_gets_no_request(cluster, connect, db):
    members = cluster()
    client = connect(addresses(members), timeout=2)
    client.ping()
    for member in members:
        member.role, member.term = "None_", 0
    members[0].cut_now()
    with pytest.raises(jube.Error):
        client.set("k", 1)
    assert db.get("k") is None


def test_a_failure_names_every_address(cluster, connect, tmp_path):
    [silent] = cluster([("Leader", 1)])
    silent.mute = True
    with pytest.raises(jube.Unreachable, match=f"{silent.addr}: .* in time.*absent: cannot connect"):
        connect([silent.addr, f"unix:{tmp_path}/absent"], timeout=0.2).ping()


@pytest.mark.parametrize(("listed", "expected"), [(3, [2, 0, 1]), (2, [2, 1, 0])])
def test_a_write_to_a_silent_leader_commits_once_elsewhere(cluster, connect, listed, expected):
    members = cluster()
    client = connect(addresses(members[:listed]))
    assert client.add("n", 1) == 1
    depose_silently(members)
    assert client.add("n", 1) == 2
    assert requests(members) == expected


def test_a_client_that_fell_back_on_a_follower_moves_to_the_leader(cluster, connect):
    members = cluster([("Follower", 1)] * 3)
    client = connect(addresses(members))
    client.ping()
    members[2].role, members[2].term = "Leader", 2
    eventually(lambda: client.ping() and members[2].requests)


def test_waits_outlast_a_silent_leader_and_share_their_probes(db, cluster, either, background):
    members = cluster()
    client = either(addresses(members))
    waits = [
        background(client.run, jube.Txn().assert_exists("go").add("n", 1), wait=PATIENCE) for _ in range(16)
    ]
    eventually(lambda: db.info()["waiting_transactions"] == len(waits))
    before = members[2].connections
    eventually(lambda: members[2].connections >= before + 2)
    assert members[2].connections < before + len(waits) / 2
    assert requests(members)[1:] == [0, 0]
    depose_silently(members)
    db.set("go", 1)
    assert sorted(wait.result(PATIENCE)[1] for wait in waits) == list(range(1, len(waits) + 1))


def test_a_watch_outlasts_a_silent_leader(db, cluster):
    members = cluster()
    with jube.Client(addresses(members), timeout=3600) as client, client.watch(prefix="k") as watch:
        depose_silently(members)
        revision = db.set("k", 1)
        assert watch.poll(PATIENCE).revision == revision


def test_a_lock_is_renewed_through_a_silent_failover(cluster, either):
    members = cluster()
    with either(addresses(members)).lock("lock", ttl=6):
        depose_silently(members)
        time.sleep(6.5)
    assert len(members[2].requests) >= 2


def test_the_status_of_a_cluster(cluster, connect):
    only = {"addr": "db1:7457", "role": "follower", "revision": 7, "lag": 2, "problem": None}
    status = connect(addresses(cluster([("Follower", 3)]))).cluster_status()
    assert status == {"leader": None, "term": 3, "members": [only]}
