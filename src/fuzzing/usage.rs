//! Puts a file, a request or a backup to every use. An error in one use does not spare it the others.

use std::sync::Arc;
use std::time::Duration;

use super::machine::{FixedClock, MemoryDisk, open};
use crate::admin::{RepairOptions, RestoreOptions, repair_disk, restore, validate, validate_disk};
use crate::db::backup::BackupReader;
use crate::model::{
    Assertion, Expiry, JobState, KeyOp, KeyRange, KeyUse, Layout, LockOp, Mode, Op, QueueOp, RangeOp,
    RangeUse, Reply, Request, Result, Revision, Token, ValueRef, Wait,
};
use crate::txn::{Attempt, Engine, Step, Ticket, Upkeep};

/// Late enough for some of the sample's keys to have expired.
const NOW_SECONDS: u64 = 2;

/// Expires after so many seconds, or never.
pub fn set<'a>(key: &'a [u8], value: ValueRef<'a>, seconds: u64) -> Request<'a> {
    let expiry = if seconds == 0 { Expiry::Never } else { Expiry::AfterMs(seconds * 1000) };
    let mut request = Request::default();
    request.keys.push(KeyUse { key, mode: Mode::Write });
    request.ops.push(Op::Key(0, KeyOp::Set { value, expiry, flags: seconds as u32 }));
    request
}

pub fn requests() -> [Request<'static>; 7] {
    let with = |ops: &[Op<ValueRef<'static>>]| Request {
        keys: [&b"n"[..], b"00", b"large"].map(|key| KeyUse { key, mode: Mode::Write }).into_iter().collect(),
        ranges: [(&b""[..], &b""[..]), (b"01", b"03")]
            .map(|(start, end)| RangeUse { start, end, mode: Mode::Write })
            .into(),
        ops: ops.into(),
        ..Request::default()
    };
    let scan = |reverse| Op::Range(0, RangeOp::Scan { limit: 0, reverse, keys_only: reverse });
    let set = KeyOp::Set { value: ValueRef::String("text"), expiry: Expiry::AfterMs(5000), flags: 1 };
    let token = Some(Token { scope: b"", bytes: b"token", sequence: 1, resent: true });
    let asserts =
        [Assertion::BytesHash(0), Assertion::Revision(Revision(1))].map(|it| Op::Key(2, KeyOp::Assert(it)));
    let queue = RangeUse { start: b"q/", end: b"q0", mode: Mode::Write };
    let leases = [
        Op::Queue(0, QueueOp::Enqueue { value: ValueRef::Int(1), delay_ms: 0, max_attempts: 1 }),
        Op::Queue(0, QueueOp::Take { limit: 2, lease_ms: 5, max_attempts: 2 }),
        Op::Queue(0, QueueOp::List { after: 1, state: Some(JobState::Taken) }),
        Op::Queue(0, QueueOp::Retry { job: 1 }),
        Op::Key(1, KeyOp::Del),
        Op::Lock(1, LockOp::Acquire { counter: 0, ttl_ms: 5 }),
    ];
    [
        Request { token, ..with(&[Op::Key(0, KeyOp::Add(1))]) },
        with(&[
            Op::Range(1, RangeOp::Del),
            Op::Key(0, KeyOp::Add(2)),
            Op::Key(1, KeyOp::Del),
            Op::Key(1, set),
        ]),
        with(&[scan(false), scan(true), Op::Key(2, KeyOp::Get), Op::Key(2, KeyOp::Expire(9000))]),
        Request { snapshot: Some("old"), ..with(&[scan(false), Op::Key(1, KeyOp::Get)]) },
        with(&[asserts[0], asserts[1], Op::Range(0, RangeOp::Assert { count: 1, revision: Revision(1) })]),
        Request { token, ranges: vec![queue], wait: Wait::of(Duration::from_secs(1)), ..with(&leases) },
        with(&[Op::Range(0, RangeOp::Del)]),
    ]
}

pub fn send(engine: &Engine, request: &Request<'_>) -> Result<()> {
    let mut attempt = Attempt::new(usize::MAX);
    for _ in 0..10 {
        if let Step::Done(outcome, ticket) = engine.attempt(request, &mut attempt, &mut Reply::default()) {
            return engine.storage.sync(ticket).and(outcome);
        }
        engine.storage.sync(Ticket::of_revision(engine.storage.last_revision()))?;
        Upkeep::default().step(engine)?;
    }
    panic!("a request waits for ever");
}

fn disk_of(file: Vec<u8>) -> Arc<MemoryDisk> {
    Arc::new(MemoryDisk(file.into()))
}

pub fn use_file(file: Vec<u8>) {
    let _ = validate_disk(disk_of(file.clone()), &mut |_, _| ());
    let options = RepairOptions { accept_data_loss: true, ..RepairOptions::default() };
    let _ = repair_disk(disk_of(file.clone()), Arc::new(FixedClock(NOW_SECONDS)), &options, &mut |_, _| ());
    let Ok(engine) = open(disk_of(file), NOW_SECONDS) else { return };
    let storage = &engine.storage;
    let feed = engine.feed(KeyRange::all(), Some(Revision(20)));
    let _ = feed.and_then(|mut feed| (0..4).try_for_each(|_| feed.poll(&mut Vec::new()).map(drop)));
    let [others @ .., delete_all] = requests();
    for request in others {
        let _ = send(&engine, &request);
    }
    let mut upkeep = Upkeep::default();
    let _ = (upkeep.step(&engine), upkeep.step(&engine), engine.info(), storage.list_snapshots());
    let _ = (storage.create_snapshot("new"), storage.rollback("old"), storage.drop_snapshot("old"));
    let _ =
        (storage.grow(1 << 20), send(&engine, &delete_all), storage.drop_snapshot("new"), storage.close());
}

/// Whatever a client sends, the store must go on writing, and its file stay sound.
#[cfg(any(feature = "client", feature = "server"))]
pub fn use_request(file: Vec<u8>, request: &Request<'_>) {
    let disk = disk_of(file);
    let engine = open(disk.clone(), NOW_SECONDS).expect("the sample is sound");
    let _ = send(&engine, request);
    assert_eq!(engine.storage.close(), Ok(()));
    assert_eq!(validate_disk(disk, &mut |_, _| ()).map(|found| found.faults), Ok(Vec::new()));
}

/// A backup that is accepted must give a sound store.
pub fn use_backup(backup: &[u8]) {
    let read_through = |mut reader: BackupReader<_>| {
        while reader.next_record()?.is_some() {}
        Ok(())
    };
    // Restoring takes a real file, which is too slow for the many that are refused anyway.
    if BackupReader::new(backup).and_then(read_through).is_err() {
        return;
    }
    let path = std::env::temp_dir().join(format!("jube-fuzz-{}.jube", std::process::id()));
    let options = RestoreOptions { layout: Layout { size: 16 << 20, ..Layout::default() }, overwrite: true };
    if restore(backup, &path, &options, &mut |_, _| ()).is_ok() {
        let faults = validate(&path, &mut |_, _| ()).map(|found| found.faults);
        let _ = std::fs::remove_file(path);
        assert_eq!(faults, Ok(Vec::new()));
    }
}
