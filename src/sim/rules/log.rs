//! What recovery takes from the ring, and what it must not.

use super::{Mishap, PAGE, Rig, SALT, request, set, text};
use crate::format::LogMark;
use crate::model::{Durability, ErrorKind, Expiry, KeyOp, Reply, ValueRef};
use crate::storage::offline::GroupHeader;
use crate::txn::{Attempt, Step};

#[test]
fn a_torn_group_does_not_harm_the_one_before() {
    for seed in 0..40 {
        let mut rig = Rig::new(seed);
        rig.set("acknowledged", "kept").unwrap();
        rig.arm(Mishap::PowerCut, 0);
        assert_eq!(rig.set("in flight", text(6000)).unwrap_err().kind(), ErrorKind::Io);
        rig.crash().unwrap();
        assert_eq!(rig.get("acknowledged").as_deref(), Some("kept"));
        assert!(rig.get("in flight").is_none_or(|value| value == text(6000)));
        rig.validate();
    }
}

#[test]
fn an_earlier_lap_is_not_replayed() {
    let mut rig = Rig::new(0);
    let page = rig.next_log_page();
    rig.set("deleted", "old").unwrap();
    rig.run("deleted", KeyOp::Del).unwrap();
    while rig.next_log_page() != page {
        rig.set("other", "value").unwrap();
    }
    rig.crash().unwrap();
    assert_eq!(rig.get("deleted"), None);
    rig.validate();
}

#[test]
fn a_group_from_before_an_earlier_recovery_is_not_replayed() {
    let mut rig = Rig::new(0);
    let page = rig.next_log_page();
    rig.set("dropped", "old").unwrap();
    let image = rig.image();
    rig.overwrite(page, &[0; PAGE]);
    rig.crash().unwrap();
    assert_eq!(rig.next_log_page(), page);
    rig.overwrite(page, &image[page * PAGE..]);
    rig.crash().unwrap();
    assert_eq!(rig.get("dropped"), None);
    rig.validate();
}

#[test]
fn a_value_cannot_pass_for_a_group() {
    // One of the shifts puts a header at the start of a page.
    let is_believed = |salt| {
        (0..GroupHeader::BYTES).any(|shift| {
            let mut rig = Rig::new(0);
            let start = LogMark { position: 9, ..LogMark::default() };
            let (header, mut value) =
                (GroupHeader { epoch: rig.superblock().epoch, start, pages: 1 }, vec![0; shift]);
            while value.len() < 2 * PAGE {
                header.encode(salt, &mut value);
            }
            rig.run("key", KeyOp::Set { value: ValueRef::Bytes(&value), expiry: Expiry::Never, flags: 0 })
                .unwrap();
            rig.crash().is_err()
        })
    };
    assert!(is_believed(SALT), "only the salt should stand in its way");
    assert!(!is_believed(0));
}

#[test]
fn a_bad_group_before_a_sound_one_is_refused_untouched() {
    let mut rig = Rig::new(0);
    let page = rig.next_log_page();
    rig.set("first", "value").unwrap();
    rig.set("second", "value").unwrap();
    rig.disk.platter().flip_bit(page * PAGE + 100);
    let image = rig.image();
    let error = rig.crash().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
    assert!(error.to_string().contains(&format!("page {page}")), "{error}");
    assert_eq!(rig.faults().len(), 1);
    assert!(rig.image() == image);
}

#[test]
fn a_bad_last_group_is_a_torn_tail() {
    let mut rig = Rig::new(0);
    rig.set("first", "value").unwrap();
    let page = rig.next_log_page();
    let torn = rig.set("second", "value").unwrap().revision();
    rig.disk.platter().flip_bit(page * PAGE + 100);
    rig.validate();
    rig.crash().unwrap();
    assert_eq!((rig.get("first").as_deref(), rig.get("second")), (Some("value"), None));
    assert!(rig.set("third", "value").unwrap().revision() > torn);
    rig.validate();
}

#[test]
fn a_full_ring_makes_writers_wait_and_is_not_overwritten() {
    let mut rig = Rig::new(0);
    let keys: Vec<_> = (0..rig.superblock().ring_pages()).map(|n| n.to_string()).collect();
    keys.iter().for_each(|key| drop(rig.set(key, key).unwrap()));
    assert_eq!(rig.superblock().tail.position, 0, "nothing was checkpointed");
    let one_more = request("more", set("value", Expiry::Never), Durability::Durable);
    let step = rig.engine.attempt(&one_more, &mut Attempt::new(usize::MAX), &mut Reply::default());
    assert!(matches!(step, Step::Blocked), "{step:?}");
    rig.crash().unwrap();
    assert!(keys.iter().all(|key| rig.get(key).as_ref() == Some(key)));
    rig.validate();
}
