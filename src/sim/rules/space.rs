//! A full file, and what snapshots and readers hold on to.

use super::{Rig, header, request, set, text};
use crate::model::{
    Durability, ErrorKind, Expiry, KeyOp, Mode, Op, Options, RangeOp, RangeUse, Request, Token,
};

/// Returns the keys that fitted.
fn fill(rig: &Rig, value_len: usize) -> Vec<String> {
    let mut keys = Vec::new();
    loop {
        let key = format!("{:05}", keys.len() * 7919 % 10_007);
        match rig.set(&key, text(value_len)) {
            Ok(_) => keys.push(key),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Full, "{error}");
                return keys;
            }
        }
    }
}

#[test]
fn a_full_store_reads_expires_reopens_empties_and_fills_again() {
    for value_len in [900, 5000] {
        let mut rig = Rig::new(0);
        let keys = fill(&rig, value_len);
        assert!(keys.len() * value_len > 200 << 10, "only {} values fitted", keys.len());
        rig.checkpoint();
        rig.crash().unwrap();
        assert_eq!(rig.get(&keys[0]).as_deref(), Some(text(value_len)));
        assert_eq!(rig.run(&keys[0], KeyOp::Expire(60_000)).unwrap().count(0), 1);
        for key in &keys {
            assert_eq!(rig.run(key, KeyOp::Del).unwrap().count(0), 1);
        }
        assert!(fill(&rig, value_len).len() * 10 >= keys.len() * 9);
        rig.validate();
    }
}

#[test]
fn full_is_answered_only_after_expired_keys_are_reclaimed() {
    let rig = Rig::new(0);
    for key in fill(&rig, 5000) {
        rig.run(&key, KeyOp::Expire(10)).unwrap();
    }
    rig.clock.advance(10);
    rig.set("new", text(50_000)).unwrap();
    rig.validate();
}

#[test]
fn a_file_that_may_grow_doubles_once_scattered_writes_wait_for_space() {
    let rig = Rig::with(0, header(), Options { max_size: Some(8 << 20), ..Options::default() });
    let write = |number: usize| {
        rig.send(&request(&format!("{number:05}"), set(text(1300), Expiry::Never), Durability::Buffered))
    };
    let mut keys = 0;
    while rig.engine.storage.status().free_percent > 18 {
        write(keys).unwrap();
        keys += 1;
        rig.checkpoint();
    }
    assert_eq!(rig.superblock().file_bytes(), 1 << 20);
    (0..100).for_each(|turn| drop(write(turn * 7919 % keys).unwrap()));
    assert_eq!(rig.superblock().file_bytes(), 2 << 20);
    rig.validate();
}

#[test]
fn only_a_snapshot_makes_a_delete_answer_full_and_it_is_named() {
    let rig = Rig::new(0);
    let keys = fill(&rig, 900);
    rig.engine.storage.create_snapshot("nightly").unwrap();
    let error = keys.iter().find_map(|key| rig.run(key, KeyOp::Del).err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::Full);
    assert!(error.to_string().contains("\"nightly\""), "{error}");
    rig.engine.storage.drop_snapshot("nightly").unwrap();
    keys.iter().for_each(|key| drop(rig.run(key, KeyOp::Del).unwrap()));
    rig.validate();
}

#[test]
fn a_snapshot_pins_only_what_it_reaches_and_a_reader_only_in_memory() {
    let mut rig = Rig::new(0);
    rig.set("key", text(9000)).unwrap();
    rig.engine.storage.create_snapshot("old").unwrap();
    rig.set("key", text(9001)).unwrap();
    let view = rig.engine.storage.open_view().unwrap();
    // Several times the file's size.
    for len in 10_000..10_300 {
        rig.set("key", text(len)).unwrap();
        rig.checkpoint();
    }
    let (get, mut reply) = (request("key", KeyOp::Get, Durability::Durable), Default::default());
    rig.engine.run(&get, Some(view.clone()), &mut reply).unwrap();
    assert_eq!(reply.value(0).unwrap().as_str(), Some(text(9001)));
    rig.crash().unwrap();
    let reply = rig.send(&Request { snapshot: Some("old"), ..get }).unwrap();
    assert_eq!(reply.value(0).unwrap().as_str(), Some(text(9000)));
    rig.validate();
}

#[test]
fn a_store_that_retry_tokens_have_filled_still_deletes_what_frees_a_page() {
    let rig = Rig::new(0);
    let keys = fill(&rig, 900);
    let with_token = |request: Request<'_>, number: u32| {
        let bytes = [number.to_le_bytes(); 16].concat().leak();
        rig.send(&Request { token: Some(Token { scope: b"", bytes, sequence: 0, resent: false }), ..request })
    };
    let refused =
        (0..).find_map(|number| with_token(request("absent", KeyOp::Del, Durability::Durable), number).err());
    assert!(refused.unwrap().to_string().contains("retry tokens"));
    assert_eq!(rig.run(&keys[0], KeyOp::Del).unwrap().count(0), 1);
    let ranges = vec![RangeUse { start: b"", end: b"", mode: Mode::Write }];
    let everything =
        Request { ranges, ops: [Op::Range(0, RangeOp::Del)].into_iter().collect(), ..Request::default() };
    assert_eq!(with_token(everything, u32::MAX).unwrap().count(0), keys.len() as u64 - 1);
    rig.checkpoint();
    rig.validate();
}
