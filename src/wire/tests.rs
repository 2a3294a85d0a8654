//! What one end encodes the other decodes, and frames that no Jube client builds are judged rightly.

use std::time::Duration;

use super::frame::{Body, Builder, member};
use super::*;
use crate::model::*;

const LIMIT: usize = 4 << 20;

fn every_op() -> Request<'static> {
    let set = |value, expiry| KeyOp::Set { value, expiry, flags: 7 };
    let assertions = [
        Assertion::Exists,
        Assertion::NotExists,
        Assertion::Type(ValueType::Int),
        Assertion::IntBetween(4, 4),
        Assertion::IntBetween(i64::MIN, 0),
        Assertion::BytesHash(1),
        Assertion::StringHash(2),
        Assertion::Revision(Revision(3)),
    ];
    let on_key = [
        KeyOp::Get,
        set(ValueRef::Bytes(b"\xff"), Expiry::Never),
        set(ValueRef::String("Zoë"), Expiry::Keep),
        set(ValueRef::Int(0), Expiry::AfterMs(5)),
        set(ValueRef::Int(-1), Expiry::AtUnixMs(6)),
        KeyOp::Del,
        KeyOp::Add(-2),
        KeyOp::Expire(9),
    ];
    let on_range = [
        RangeOp::Scan { limit: 3, reverse: true, keys_only: false },
        RangeOp::Del,
        RangeOp::Assert { count: 1, revision: Revision(2) },
    ];
    let on_lock = [LockOp::Acquire { counter: 0, ttl_ms: 1 }, LockOp::AssertHeld { fence: 2 }];
    let settlements = [
        Settlement::Check,
        Settlement::Extend { lease_ms: 1 },
        Settlement::Release { delay_ms: 2 },
        Settlement::Done,
    ];
    let on_queue = [
        QueueOp::Enqueue { value: ValueRef::String("job"), delay_ms: 1, max_attempts: 2 },
        QueueOp::Take { limit: 3, lease_ms: 4, max_attempts: 5 },
        QueueOp::Retry { job: 6 },
        QueueOp::Discard { job: 7 },
        QueueOp::List { after: 8, state: Some(JobState::Ready) },
        QueueOp::List { after: 0, state: None },
    ];
    let on_queue =
        on_queue.into_iter().chain(settlements.map(|action| QueueOp::Settle { job: 3, lease: 4, action }));
    let on_leases = on_queue.map(|op| Op::Queue(0, op)).chain(on_lock.map(|op| Op::Lock(1, op)));
    let on_key = on_key.into_iter().chain(assertions.map(KeyOp::Assert)).map(|op| Op::Key(1, op));
    Request {
        keys: [KeyUse { key: b"a", mode: Mode::Read }, KeyUse { key: b"b", mode: Mode::Write }].into(),
        ranges: vec![RangeUse { start: b"", end: b"z", mode: Mode::Write }],
        ops: on_key.chain(on_range.map(|op| Op::Range(0, op))).chain(on_leases).collect(),
        durability: Durability::Buffered,
        snapshot: Some("monday"),
        token: Some(Token { scope: b"", bytes: b"token", sequence: 8, resent: true }),
        wait: None,
    }
}

fn encoded(request: &Request<'_>) -> Vec<u8> {
    let mut frame = Vec::new();
    Encoder::default().txn_request(&mut frame, 42, request, 5, LIMIT).unwrap();
    frame
}

fn built(body: impl FnOnce(&mut Builder) -> Body) -> Vec<u8> {
    let mut frame = Vec::new();
    Encoder::default().frame(&mut frame, 42, 0, body);
    frame
}

fn refusal(frame: &[u8]) -> (u64, ErrorKind, Option<usize>) {
    let (id, call) = decode_request(frame, LIMIT);
    let error = call.err().expect("the frame is refused");
    (id, error.kind(), error.op())
}

/// A transaction that declares one key under each of `ids` and repeats one action.
fn repeating(builder: &mut Builder, ids: &[u32], action: fb::OpArgs, times: usize) -> Body {
    let key = Some(builder.create_vector(b"k"));
    let entry = |&id| fb::KeyEntry::create(builder, &fb::KeyEntryArgs { id, mode: fb::Mode::RW, key });
    let keys: Vec<_> = ids.iter().map(entry).collect();
    let op = fb::Op::create(builder, &action);
    let (keys, ops) = (Some(builder.create_vector(&keys)), Some(builder.create_vector(&vec![op; times])));
    member!(builder, Body::TxnRequest, TxnRequestArgs { keys, ops, ..Default::default() })
}

fn set_of(builder: &mut Builder, value: &[u8], args: fb::SetArgs) -> fb::OpArgs {
    let (value_type, value) = record::build_value(builder, ValueRef::Bytes(value));
    let (action_type, set) =
        member!(builder, Action::Set, SetArgs { value_type, value: Some(value), ..args });
    fb::OpArgs { action_type, action: Some(set) }
}

#[test]
fn a_transaction_arrives_as_it_was_sent() {
    let wait = Wait { limit: Duration::from_secs(1), waited: Duration::from_millis(2), more: true };
    for sent in [every_op(), Request { wait: Some(wait), ..every_op() }] {
        let frame = encoded(&sent);
        let (42, Ok(Call::Txn { request, view: 5 })) = decode_request(&frame, LIMIT) else {
            panic!("refused")
        };
        assert_eq!(format!("{request:?}"), format!("{sent:?}"));
    }
}

#[test]
fn commands_arrive_as_they_were_sent() {
    let admin = [
        AdminRequest::Info,
        AdminRequest::Manifest,
        AdminRequest::Checkpoint,
        AdminRequest::Validate,
        AdminRequest::Grow(1 << 40),
        AdminRequest::CreateSnapshot("a".into()),
        AdminRequest::ListSnapshots,
        AdminRequest::DropSnapshot("b".into()),
        AdminRequest::Rollback("c".into()),
        AdminRequest::Cluster(ClusterRequest::Status),
        AdminRequest::Cluster(ClusterRequest::Init),
        AdminRequest::Cluster(ClusterRequest::Transfer("a:1".into())),
        AdminRequest::Cluster(ClusterRequest::Remove("b:2".into())),
    ];
    let others = [
        Command::Hello { access_token: Some("secret".into()) },
        Command::OpenView { snapshot: None, skip_count: false },
        Command::OpenView { snapshot: Some("monday".to_owned()), skip_count: true },
        Command::CountView(7),
        Command::CloseView(3),
        Command::Watch { range: KeyRange::prefix("p"), after: Some(Revision(0)), bookmark: vec![1, 2] },
        Command::Watch { range: KeyRange::all(), after: None, bookmark: Vec::new() },
        Command::Peer(Vec::new()),
        Command::Peer(vec![7; 1 << 20]),
    ];
    for sent in admin.map(Command::Admin).into_iter().chain(others) {
        let mut frame = Vec::new();
        Encoder::default().command(&mut frame, 7, &sent);
        assert!(matches!(decode_request(&frame, LIMIT), (7, Ok(Call::Command(got))) if got == sent));
    }
}

#[test]
fn answers_and_errors_arrive_as_they_were_sent() {
    let record = Record { value: Value::from("v"), revision: Revision(2), expires_at_ms: Some(3), flags: 4 };
    let changes = vec![
        Change::RangeDeleted(KeyRange::new("a", "")),
        Change::Set("k".into(), record),
        Change::Deleted("d".into()),
        Change::Expired("e".into()),
    ];
    let regions = vec![RegionUse { name: "wal".into(), bytes: 2, used_bytes: 1 }];
    let info = Info { stopped: Some("why".into()), regions, cache_hit_rate: 0.5, ..Info::default() };
    let features = vec![Feature { name: "f".into(), need: FeatureNeed::Optional }];
    let faults = vec![Fault { page: Some(0), ..Fault::default() }, Fault::default()];
    let welcome = Welcome {
        wire_schema: 1,
        max_frame_size: 2,
        retry_window: Duration::from_secs(3),
        role: None,
        term: 0,
    };
    let roles = [MemberRole::Leader, MemberRole::Follower, MemberRole::Learner, MemberRole::Unreachable];
    let members = roles.map(|role| {
        let problem = (role == MemberRole::Learner).then(|| "copying".into());
        ClusterMember { addr: "a:1".into(), role, revision: Revision(2), lag: 3, problem }
    });
    let status = ClusterStatus { leader: Some("a:1".into()), term: 4, members: members.into() };
    let (mut encoder, mut reply) = (Encoder::default(), Reply::default());
    for sent in [
        Answer::Hello(welcome),
        Answer::Hello(Welcome { role: Some(MemberRole::Leader), term: 4, ..welcome }),
        Answer::Admin(AdminReply::Cluster(status)),
        Answer::Admin(AdminReply::Cluster(ClusterStatus::default())),
        Answer::Peer(vec![1, 2, 3]),
        Answer::Admin(AdminReply::Info(Box::new(info))),
        Answer::Admin(AdminReply::Manifest(Box::new(Manifest { features, ..Manifest::default() }))),
        Answer::Admin(AdminReply::Validation(Validation {
            faults,
            notes: vec!["n".into()],
            ..Default::default()
        })),
        Answer::Admin(AdminReply::Snapshots(vec![SnapshotInfo { keys: 9, ..SnapshotInfo::default() }])),
        Answer::Admin(AdminReply::Done(Revision(5))),
        Answer::View { view: 1, revision: Revision(2), keys: Some(3) },
        Answer::View { view: 1, revision: Revision(2), keys: None },
        Answer::WatchStarted(Revision(6), vec![1]),
        Answer::WatchCommit {
            commit: Commit { revision: Revision(7), changes },
            continued: true,
            bookmark: vec![2],
        },
        Answer::WatchProgress(Revision(8), vec![3]),
    ] {
        let mut frame = Vec::new();
        encoder.answer(&mut frame, 9, &sent);
        assert_eq!(decode_response(&frame, &mut reply), Ok((9, Response::Answer(sent))));
    }
    let gone = Error::new(ErrorKind::HistoryGone, "gone").with_oldest_revision(Revision(4));
    for sent in [gone, Error::new(ErrorKind::AssertFailed, "no").at_op(0)] {
        let mut frame = Vec::new();
        encoder.error(&mut frame, 9, &sent);
        assert_eq!(decode_response(&frame, &mut reply), Ok((9, Response::Error(sent))));
    }
}

#[test]
fn results_arrive_whole_and_within_the_size_that_the_engine_reckons() {
    let large = vec![7; 1 << 20];
    let values = [ValueRef::Int(-1), ValueRef::String("x"), ValueRef::Bytes(b""), ValueRef::Bytes(&large)];
    for (value, shape) in values.into_iter().flat_map(|value| (0..8).map(move |shape| (value, shape))) {
        let record = Record { value, revision: Revision(9), expires_at_ms: Some(1), flags: 1 };
        let mut sent = Reply::default();
        (sent.revision, sent.replayed) = (Revision(3), true);
        if shape & 1 != 0 {
            sent.begin_result();
            sent.set_record(record);
        }
        if shape & 2 != 0 {
            sent.begin_result();
            sent.set_more(true);
            sent.push_row("a", record.with_value(Some(value)));
            sent.push_row("b", record.with_value(None));
        }
        if shape & 4 != 0 {
            sent.begin_result();
            sent.set_count(1);
            sent.set_sum(-1);
        }
        let (mut out, mut got) = (b"earlier".to_vec(), Reply::default());
        Encoder::default().txn_response(&mut out, 1, &sent);
        let frame = out.strip_prefix(b"earlier").unwrap();
        assert_eq!(frame_bytes(frame), Some(frame.len()));
        assert!(frame.len() - PREFIX_BYTES <= sent.size());
        assert_eq!(decode_response(frame, &mut got), Ok((1, Response::Txn)));
        assert!(format!("{got:?}") == format!("{sent:?}"));
    }
}

#[test]
fn a_size_prefixed_buffer_is_a_frame_too() {
    for (id, length) in [0, 1].into_iter().flat_map(|id| (0..8).map(move |length| (id, length))) {
        let builder = &mut Builder::new();
        let set = set_of(builder, &vec![0; length], fb::SetArgs { ttl_ms: 5, ..Default::default() });
        let (body_type, body) = repeating(builder, &[0], set, 1);
        let message = fb::Message::create(builder, &fb::MessageArgs { id, body_type, body: Some(body) });
        builder.finish_size_prefixed(message, Some(fb::MESSAGE_IDENTIFIER));
        assert!(matches!(decode_request(builder.finished_data(), LIMIT), (got, Ok(_)) if got == id));
    }
}

#[test]
fn what_a_later_release_adds_is_unsupported_and_keeps_its_id() {
    let empty = |builder: &mut Builder| member!(builder, Body::InfoRequest, InfoRequestArgs {}).1;
    let request = built(|builder| (fb::Body(200), empty(builder)));
    assert_eq!(refusal(&request), (42, ErrorKind::Unsupported, None));
    let action = built(|builder| {
        let action = Some(empty(builder));
        repeating(builder, &[0], fb::OpArgs { action_type: fb::Action(200), action }, 1)
    });
    assert_eq!(refusal(&action), (42, ErrorKind::Unsupported, Some(0)));
}

#[test]
fn ids_and_expiries_are_checked() {
    let with = |ids: &[u32], args| {
        refusal(&built(|builder| {
            let set = set_of(builder, b"v", args);
            repeating(builder, ids, set, 1)
        }))
    };
    assert_eq!(with(&[0, 5, 0], fb::SetArgs::default()), (42, ErrorKind::BadRequest, None));
    assert_eq!(with(&[1, 5], fb::SetArgs::default()), (42, ErrorKind::UnknownId, Some(0)));
    let both = fb::SetArgs { keep_ttl: true, expires_at_ms: 1, ..Default::default() };
    assert_eq!(with(&[0], both), (42, ErrorKind::BadRequest, Some(0)));
}

#[test]
fn a_small_frame_cannot_stand_for_a_huge_transaction() {
    let shared = |bytes, times| {
        built(|builder| {
            let set = set_of(builder, &vec![0; bytes], fb::SetArgs::default());
            repeating(builder, &[0], set, times)
        })
    };
    assert!(decode_request(&shared(1024, 1000), LIMIT).1.is_ok());
    assert_eq!(refusal(&shared(1024, 10_000)), (42, ErrorKind::TooLarge, None));
    assert_eq!(refusal(&shared(0, 200_000)), (42, ErrorKind::TooLarge, None));
}

#[test]
fn a_frame_of_small_operations_is_accepted_up_to_the_limit_and_not_built_past_it() {
    let mut request = every_op();
    request.ops = request.ops.iter().cycle().take(limits::MAX_OPS).copied().collect();
    let (mut encoder, mut frame) = (Encoder::default(), Vec::new());
    encoder.txn_request(&mut frame, 1, &request, 0, 1 << 30).unwrap();
    let length = frame.len() - PREFIX_BYTES;
    assert!(decode_request(&frame, length).1.is_ok());

    let error = encoder.txn_request(&mut frame, 1, &request, 0, length - 1).unwrap_err();
    assert_eq!((error.kind(), frame.len()), (ErrorKind::TooLarge, length + PREFIX_BYTES));
}

#[test]
fn a_cut_frame_is_bad_and_no_changed_byte_panics() {
    let whole = encoded(&every_op());
    for end in 0..whole.len() - 4 {
        assert_eq!(refusal(&whole[..end]), (0, ErrorKind::BadFrame, None), "cut at {end}");
    }
    for (at, flip) in (0..whole.len()).flat_map(|at| [1, 4, 0x80, 0xFF].map(|flip| (at, flip))) {
        let mut frame = whole.clone();
        frame[at] ^= flip;
        let (_, call) = decode_request(&frame, LIMIT);
        assert!(call.err().is_none_or(|error| !error.message().contains('\n')));
    }
}
