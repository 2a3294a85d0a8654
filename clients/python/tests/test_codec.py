"""The client's own FlatBuffers against the official ones, on seeded random messages, and on damaged ones."""

import inspect
import os
import struct

import pytest
from official import Dice
from xxhash import xxh64_intdigest

import jube
from jube import Change, Page, Record, Txn, _actions
from jube._actions import GET
from jube._core.call import Call
from jube._core.queue import JobFacts
from jube._core.request import ManyGets, OneRead, Request
from jube._layout import JobLease, LockKeys, QueueTerms
from jube._wire import native
from jube._wire.decode import decode
from jube._wire.encode import frame_head, wait_body
from jube._wire.frame import MALFORMED, Frame
from jube._wire.results import TxnResponse
from jube._wire.schema import FIELDS, NAMES
from jube._wire.templates import Table

SEEDS = range(int(os.environ.get("JUBE_SEEDS", 200)))
HAS_EXTENSION = inspect.isbuiltin(native.results)


def sent(official, name, body):
    message = official.read(frame_head(7, name, body) + body)
    assert (message["id"], message["body_type"]) == (7, official.number("Body", name))
    return message["body"]


def received(request, frame):
    call = Call(request)
    call.answer(decode(frame)[1])
    return call.outcome


def value_fields(official, value):
    name, field = {str: ("StringValue", "text"), bytes: ("BytesValue", "data"), int: ("IntValue", "value")}[
        type(value)
    ]
    return {"value_type": official.number("Value", name), "value": {field: value}}


def random_record(official, dice, value=None):
    """As the client should give it, and as the server would send it."""
    value = dice.value() if value is None else value
    record = Record(dice.text() + "k", value, dice.scalar("Q"), dice.scalar("Q") or None, dice.scalar("I"))
    fields = {"revision": record.revision, "expires_at_ms": record.expires_at_ms, "flags": record.flags}
    return record, fields | value_fields(official, value)


def test_the_schema_is_the_one_that_flatc_reads(official):
    for kind, names in NAMES.items():
        members = {name: number for name, number in vars(official.wire[kind]).items() if name[0] != "_"}
        # flatc puts an underscore after a keyword of Python's.
        assert members == {name + "_" * (name == "None"): number for number, name in enumerate(names)}
    assert {f"{table}T" for table in FIELDS} == {name for name in official.wire if name.endswith("T")}


def test_any_message_is_read_as_it_was_built(official):
    for seed in SEEDS:
        dice = Dice(seed)
        name = NAMES["Body"][1:][seed % (len(NAMES["Body"]) - 1)]
        body = dice.table(name)
        frame = official.write(name, body, force_defaults=seed % 3 == 0)
        assert Frame(frame).table("Message", 0)["body"] == official.filled(name, body), seed


def test_any_command_is_read_as_it_was_written(official):
    commands = [
        name
        for name in NAMES["Body"]
        if name.endswith("Request") and name not in ("TxnRequest", "WaitRequest")
    ]
    for seed in SEEDS:
        fields = Dice(seed).table(name := commands[seed % len(commands)])
        table = Table(
            name, {field: it.encode() if isinstance(it, str) else it for field, it in fields.items()}
        )
        assert sent(official, name, table.piece()) == official.filled(name, fields), seed


def add_random_op(official, dice, txn):
    """Returns what should arrive: the action, the key or range, whether it writes, and the fields."""
    key, value = dice.text(2) + "k", dice.value()
    signed, unsigned, small, ms = dice.scalar("q"), dice.scalar("Q"), dice.scalar("I"), dice.randint(1, 10**9)
    bounds, yes = {"start": dice.text() + "a", "end": dice.text()}, dice.scalar("?")
    stored = value_fields(official, value)
    match value:
        case int():
            equal = "AssertIntEq", {"expected": value}
        case bytes():
            equal = "AssertBytesHashEq", {"hash": xxh64_intdigest(value)}
        case str():
            equal = "AssertStringHashEq", {"hash": xxh64_intdigest(value.encode())}
    kind = official.number("ValueType", {str: "String", bytes: "Bytes", int: "Int64"}[type(value)])
    add, name, fields = dice.choice(
        [
            (lambda: dice.choice([txn.get, txn.record, txn.exists, txn.ttl])(key), "Get", {}),
            (lambda: txn.set(key, value), "Set", stored),
            (
                lambda: txn.set(key, value, ttl=ms, flags=small),
                "Set",
                stored | {"ttl_ms": ms * 1000, "flags": small},
            ),
            (lambda: txn.set(key, value, expires_at_ms=ms), "Set", stored | {"expires_at_ms": ms}),
            (lambda: txn.set(key, value, keep_ttl=True), "Set", stored | {"keep_ttl": True}),
            (lambda: txn.delete(key), "Del", {}),
            (lambda: txn.add(key, signed), "Add", {"delta": signed}),
            (lambda: txn.expire(key, ms), "Expire", {"ttl_ms": ms * 1000}),
            (lambda: txn.persist(key), "Expire", {}),
            (lambda: txn.assert_exists(key), "AssertExists", {}),
            (lambda: txn.assert_absent(key), "AssertNotExists", {}),
            (lambda: txn.assert_type(key, type(value)), "AssertType", {"expected": kind}),
            (lambda: txn.assert_eq(key, value), *equal),
            (lambda: txn.assert_int(key, min=signed, max=ms), "AssertIntBetween", {"min": signed, "max": ms}),
            (lambda: txn.assert_revision(key, unsigned), "AssertRevision", {"revision": unsigned}),
            (lambda: txn.delete_range(**bounds), "DelRange", {}),
            (
                lambda: txn.scan(**bounds, limit=ms, reverse=yes, keys_only=ms % 2),
                "Scan",
                {"limit": ms, "reverse": yes, "keys_only": ms % 2 == 1},
            ),
            (
                lambda: txn.assert_range(**bounds, count=ms, revision=unsigned),
                "AssertRange",
                {"count": ms, "revision": unsigned},
            ),
        ]
    )
    add()
    on_range = name in ("DelRange", "Scan", "AssertRange")
    target = tuple(bound.encode() for bound in bounds.values()) if on_range else key.encode()
    return name, target, name in ("Set", "Del", "Add", "Expire", "DelRange"), fields


def check_ops(official, request, ops):
    keys, ranges = ({entry["id"]: entry for entry in request[part]} for part in ("keys", "ranges"))
    assert len(keys) + len(ranges) == len(request["keys"] + request["ranges"])
    written = {target for _, target, writes, _ in ops if writes}
    for found, (name, target, writes, fields) in zip(request["ops"], ops, strict=True):
        assert found["action_type"] == official.number("Action", name)
        if isinstance(target, bytes):
            fields = fields | {"key": (entry := keys[found["action"]["key"]])["id"]}
            assert (entry["key"], entry["mode"]) == (target, target in written)
        else:
            fields = fields | {"range": (entry := ranges[found["action"]["range"]])["id"]}
            assert (entry["start"], entry["end"], entry["mode"]) == (*target, writes)
        assert found["action"] == official.filled(name, fields)


def test_any_transaction_is_read_as_it_was_written(official):
    for seed in SEEDS:
        dice = Dice(seed)
        durable, resent, view = dice.scalar("?"), dice.scalar("?"), dice.scalar("Q")
        snapshot, token, sequence = dice.text() or None, dice.blob() or None, dice.scalar("Q")
        txn = Txn(durable=durable, snapshot=snapshot)
        ops = [add_random_op(official, dice, txn) for _ in range(dice.choice([0, 1, 1, 2, 9]))]
        request = sent(official, "TxnRequest", Request.of(txn).body(view, token, sequence, resent))
        check_ops(official, request, ops)
        terms = {"durability": not durable, "snapshot": snapshot, "token": token, "sequence": sequence}
        terms |= {"resent": resent, "view": view}
        assert request | {"keys": [], "ranges": [], "ops": []} == official.filled("TxnRequest", terms)


def test_reads_written_in_bulk_or_beforehand_are_ordinary_transactions(official):
    for seed in SEEDS:
        dice = Dice(seed)
        longest, view = dice.choice([1, 8, 200]), dice.scalar("Q")
        keys = [dice.text(longest) + "k" for _ in range(1030 if seed == 0 else dice.randint(1, 12))]
        for read, count in [(ManyGets(keys), len(keys)), (OneRead(GET, keys[0].encode()), 1)]:
            request = sent(official, "TxnRequest", read.body(view, None, 0, False))
            check_ops(official, request, [("Get", key.encode(), False, {}) for key in keys[:count]])
            assert request | {"keys": [], "ops": []} == official.filled("TxnRequest", {"view": view})


def test_waits_queues_and_locks_are_read_as_they_were_written(official):
    for seed in SEEDS:
        dice = Dice(seed)
        id, lease, ms, small, value = (
            dice.scalar("Q"),
            dice.scalar("Q"),
            dice.scalar("Q"),
            dice.scalar("I"),
            dice.value(),
        )
        queue, lock = QueueTerms.of("a/%").keys, LockKeys.of("a/%", "p/")
        job, on_job = JobFacts(id, value, 1, JobLease(queue, id, lease)), {"job": id, "lease": lease}
        txn = Txn().assert_held(job).enqueue("a/%", value, delay=small).done(job)
        txn._ops += [
            (_actions.TAKE, queue, (small, 3, ms), b""),
            (_actions.EXTEND_JOB, queue, (id, lease, ms), b""),
            (_actions.LIST_DEAD, queue, (id,), b""),
            (_actions.ASSERT_HELD, lock.key, (lease,), b""),
            (_actions.ACQUIRE, lock, (ms,), b""),
        ]
        ops = [
            ("UpdateJob", on_job),
            ("Enqueue", value_fields(official, value) | {"delay_ms": 1000 * small}),
            ("UpdateJob", on_job | {"action": official.number("JobAction", "Done")}),
            ("Take", {"limit": small, "max_attempts": 3, "lease_ms": ms}),
            ("UpdateJob", on_job | {"action": official.number("JobAction", "Extend"), "ms": ms}),
            ("ListJobs", {"after": id, "list": official.number("JobState", "Dead")}),
            ("AssertHeld", {"fence": lease}),
            ("Acquire", {"counter": 1, "ttl_ms": ms}),
        ]
        expected = {
            "keys": [{"id": n, "mode": 1, "key": key} for n, key in enumerate([b"p/lock/a/%", b"p/lock/"])],
            "ranges": [{"mode": 1, "start": b"_jube/queue/a%2F%25/", "end": b"_jube/queue/a%2F%250"}],
            "ops": [
                {"action_type": official.number("Action", name), "action": fields} for name, fields in ops
            ],
        }
        terms = {"wait_ms": ms, "waited_ms": id, "more": dice.scalar("?")}
        body = wait_body(Request.of(txn).body(0, None, 0, False), *terms.values())
        assert sent(official, "WaitRequest", body) == official.filled(
            "WaitRequest", {"txn": expected} | terms
        )


def random_results(official, dice):
    """A request, a reply to it, and what the caller should get."""
    txn, results, expected, revision = Txn(), [], [], dice.scalar("Q")
    for _ in range(dice.randrange(6)):
        (record, fields), count, total = random_record(official, dice), dice.scalar("Q"), dice.scalar("q")
        row, more = fields | {"key": record.key.encode()}, dice.scalar("?")
        job = {"id": count, "attempts": record.flags, "lease": revision} | value_fields(
            official, record.value
        )
        jobs, counts = [(count, record.value, record.flags, revision)] * 2, dice.table("JobCounts")
        add, result, outcome = dice.choice(
            [
                (lambda txn, key: txn._on_key(key, _actions.TAKE), {"jobs": [job] * 2}, jobs),
                (
                    lambda txn, key: txn._on_key(key, _actions.LIST_DEAD),
                    {"jobs": [job] * 2, "counts": counts, "more": more, "sum": total},
                    (jobs, official.filled("JobCounts", counts), total * more),
                ),
                (Txn.get, {"record": fields}, record.value),
                (Txn.record, {"record": fields}, record),
                (Txn.exists, {"record": fields}, True),
                (Txn.get, {}, None),
                (Txn.record, {}, None),
                (Txn.exists, {}, False),
                (Txn.delete, {"count": count}, count),
                (Txn.persist, {"count": count}, count > 0),
                (Txn.add, {"sum": total}, total),
                (lambda txn, key: txn.set(key, 1), {}, revision),
                (lambda txn, _: txn.scan(), {}, Page([], [], False)),
                (
                    lambda txn, _: txn.scan(),
                    {"records": [row] * 2, "more": more},
                    Page([record.key] * 2, [record] * 2, more),
                ),
                (
                    lambda txn, _: txn.scan(keys_only=True),
                    {"records": [{"key": row["key"]}]},
                    Page([record.key], [], False),
                ),
            ]
        )
        add(txn, record.key)
        results.append(result)
        expected.append(outcome)
    body = {"revision": revision, "results": results}
    return Request.of(txn), official.write("TxnResponse", body, force_defaults=dice.scalar("?")), expected


def many_values(official, dice):
    """As `random_results`, for Gets whose results are all alike, alike but for a few, or unlike."""
    size, oddity, count = dice.randrange(12), dice.choice([0, 0, 0.05, 1]), dice.randint(1, 40)
    usual = dice.choice(
        [lambda: dice.randbytes(size), lambda: dice.randbytes(size).hex(), lambda: dice.randint(1, 9)]
    )
    results, expected = [], []
    for _ in range(count):
        value, fields = usual(), {"revision": dice.randint(1, 9)}
        if dice.random() < oddity:
            value = dice.choice([None, dice.value(), dice.randbytes(size), "x" * size, "x" * (size + 1)])
            fields = dice.choice([fields, random_record(official, dice)[1]])
        results.append({} if value is None else {"record": fields | value_fields(official, value)})
        expected.append(value)
    return ManyGets(["k"] * count), official.write("TxnResponse", {"results": results}), expected


@pytest.mark.parametrize("sample", [random_results, many_values])
def test_any_results_are_read_as_they_were_built(official, sample):
    for seed in SEEDS:
        request, frame, expected = sample(official, Dice(seed))
        assert repr(received(request, frame)) == repr(expected), seed


def random_commit(official, dice):
    changes, expected = [], []
    for _ in range(dice.randrange(4)):
        (record, fields), end = random_record(official, dice), dice.text()
        kind, more, change = dice.choice(
            [
                ("Set", {"record": fields}, Change("set", record.key, record)),
                ("Deleted", {}, Change("deleted", record.key)),
                ("Expired", {}, Change("expired", record.key)),
                ("RangeDeleted", {"end": end.encode()}, Change("range_deleted", record.key, end=end)),
            ]
        )
        changes.append({"kind": official.number("ChangeKind", kind), "key": record.key.encode()} | more)
        expected.append(change)
    body = {
        "revision": dice.scalar("Q"),
        "changes": changes,
        "continued": dice.scalar("?"),
        "bookmark": dice.blob(),
    }
    return official.write("WatchCommit", body), tuple((body | {"changes": expected}).values())


def test_any_commit_is_read_as_it_was_built(official):
    for seed in SEEDS:
        frame, expected = random_commit(official, Dice(seed))
        assert decode(frame) == (1, expected), seed


def damaged(dice, frame):
    frame = bytearray(frame)
    for _ in range(dice.choice([1, 1, 2, 8])):
        at = dice.randrange(len(frame) - 3)
        match dice.randrange(3):
            case 0:
                frame[at] = dice.choice([0, 4, 255, dice.randrange(256)])
            case 1:
                frame[at] ^= 1 << dice.randrange(8)
            case 2:
                number = dice.choice([0, -4, 2**31 - 1, -(2**31), dice.randint(-len(frame), len(frame))])
                struct.pack_into("<i", frame, at & ~3, number)
    return bytes(frame[: dice.choice([None, None, None, dice.randrange(len(frame))])])


def test_a_damaged_reply_gives_a_result_or_an_error_of_jubes(official):
    refused = 0
    for seed in SEEDS:
        dice = Dice(seed)
        name = dice.choice(NAMES["Body"][1:])
        request, results, _ = random_results(official, dice)
        for frame in [results, random_commit(official, dice)[0], official.write(name, dice.table(name))]:
            for _ in range(30):
                try:
                    received(request, damaged(dice, frame))
                except (jube.BadFrame, jube.Unsupported):
                    refused += 1
    assert refused


def test_the_extension_is_there_unless_it_was_left_out():
    assert HAS_EXTENSION is ("JUBE_NO_COMPILER" not in os.environ)


@pytest.mark.skipif(not HAS_EXTENSION, reason="installed without a compiler")
@pytest.mark.parametrize("sample", [random_results, many_values])
def test_the_extension_agrees_with_python_or_leaves_the_reply_to_it(official, monkeypatch, sample):
    def outcome(read, *arguments):
        try:
            return repr(read(*arguments))
        except (*MALFORMED, jube.BadFrame, jube.Unsupported) as error:
            return type(error)

    def head_and_results(request, frame):
        """What the extension makes of both, once they are checked against what Python does."""
        if not (head := native.txn_head(frame)) or not frame.startswith(b"JUBE", 4):
            return None, None
        id, reply = decode(frame)
        assert isinstance(reply, TxnResponse)
        assert head == (id, (reply.revision, reply.first_link, reply.count, reply.replayed, reply.waited_ms))
        if reply.replayed or reply.count != len(request.codes):
            return head, None
        results = outcome(native.results, frame, reply.first_link, request.codes, reply.revision)
        assert results in ("None", outcome(request.picked, reply))
        return head, results

    monkeypatch.setattr("jube._wire.decode.txn_head", lambda _: None)
    ends = set()
    for seed in SEEDS:
        dice = Dice(seed)
        request, frame, expected = sample(official, dice)
        assert head_and_results(request, frame)[1] == ("None" if b"?" in request.codes else repr(expected))
        for _ in range(100):
            results = head_and_results(request, damaged(dice, frame))[1]
            ends.add(results if results in (None, "None", UnicodeDecodeError) else list)
    assert ends == {None, "None", UnicodeDecodeError, list}


@pytest.mark.parametrize("scan", [False, True])
def test_a_small_reply_cannot_stand_for_a_vast_one(official, scan):
    count, record = 2000, {"key": b"k"} | value_fields(official, bytes(50_000))
    body = {
        "results": [{"records": [record] + [{}] * (count - 1)}]
        if scan
        else [{"record": record}] + [{}] * (count - 1)
    }
    frame = bytearray(official.write("TxnResponse", body))
    first = frame.index(struct.pack("<I", count)) + 4
    (to_record,) = struct.unpack_from("<I", frame, first)
    struct.pack_into(f"<{count}I", frame, first, *range(to_record, to_record - 4 * count, -4))
    plain = Request([(GET, b"k", (), b"")] * count)
    for request in [Request.of(Txn().scan())] if scan else [plain, ManyGets(["k"] * count)]:
        with pytest.raises(jube.BadFrame):
            received(request, bytes(frame))
