//! Pages that are lost, and calls that fail.

use std::sync::Arc;

use super::{Mishap, PAGE, Rig, SimClock, SimDisk, create, header, text};
use crate::admin::{RepairOptions, repair_disk};
use crate::format::FIXED_PAGES;
use crate::model::{ErrorKind, KeyOp, Options};
use crate::storage::Storage;
use crate::storage::offline::{Pager, Tree};

#[test]
fn losing_the_header_or_either_superblock_loses_nothing() {
    let mut rig = Rig::new(0);
    for page in (0..FIXED_PAGES as usize).cycle().take(6) {
        rig.set("in the tree", text(page)).unwrap();
        rig.checkpoint();
        rig.set("in the log", text(page)).unwrap();
        rig.overwrite(page, text(PAGE).as_bytes());
        rig.crash().unwrap();
        for key in ["in the tree", "in the log"] {
            assert_eq!(rig.get(key).as_deref(), Some(text(page)));
        }
        rig.validate();
    }
}

#[test]
fn a_stale_superblock_does_not_pass_for_a_clean_stop() {
    let mut rig = Rig::new(0);
    rig.engine.storage.close().unwrap();
    let closed = rig.image();
    rig.crash().unwrap();
    rig.set("acknowledged", "value").unwrap();
    rig.overwrite(1, &[0; PAGE]);
    rig.overwrite(2, &closed[2 * PAGE..]);
    assert_eq!(rig.crash().unwrap_err().kind(), ErrorKind::Corrupt);
    assert!(rig.faults().iter().any(|fault| fault.region == "wal"));
}

#[test]
fn a_root_at_the_wrong_level_is_repaired() {
    let mut rig = Rig::new(0);
    rig.set("key", "value").unwrap();
    rig.engine.storage.close().unwrap();
    let mut superblock = rig.superblock();
    superblock.data.level += 1;
    [1, 2].into_iter().for_each(|page| rig.overwrite(page, &superblock.encode()));
    let options = RepairOptions { accept_data_loss: true, ..RepairOptions::default() };
    repair_disk(rig.disk.clone(), rig.clock.clone(), &options, &mut |_, _| ()).unwrap();
    rig.crash().unwrap();
    assert_eq!(rig.get("key").as_deref(), Some("value"));
    rig.validate();
}

#[test]
fn a_lost_write_is_caught_and_fails_only_what_touches_it() {
    let mut rig = Rig::new(0);
    let keys = ["a", "b", "c", "d", "e", "f"];
    keys.iter().for_each(|key| drop(rig.set(key, text(1900)).unwrap()));
    rig.checkpoint();
    // Rewrites one leaf until it lands where a sound, older leaf lay.
    let mut earlier = Vec::new();
    let (page, image) = loop {
        let image = rig.image();
        rig.set("a", text(1800 + earlier.len() % 100)).unwrap();
        rig.checkpoint();
        let pager = &Pager::new(rig.engine.storage.device().clone(), &rig.superblock(), 0);
        let root = &rig.superblock().data;
        let page = Tree { pager, root }.descend(b"a", 0).unwrap().unwrap().page.0 as usize;
        if earlier.contains(&page) {
            break (page, image);
        }
        earlier.push(page);
    };
    rig.overwrite(page, &image[page * PAGE..]);
    rig.crash().unwrap();
    let error = rig.run("a", KeyOp::Get).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
    assert!(error.to_string().contains(&format!("page {page} ")), "{error}");
    assert_eq!(rig.get("f").as_deref(), Some(text(1900)));
    assert_eq!(rig.faults()[0].page, Some(page as u64));
}

/// The disk itself fails the test at any write or sync after the failure.
#[test]
fn after_a_failed_write_or_sync_the_store_stops_and_says_so() {
    for call in 0.. {
        let mut rig = Rig::new(call);
        rig.set("key", "value").unwrap();
        rig.arm(Mishap::Failure, call);
        let Err(error) = rig.engine.storage.checkpoint() else { return assert!(call >= 4) };
        assert_eq!(error.kind(), ErrorKind::Io);
        assert_eq!(rig.set("key", "other").unwrap_err().kind(), ErrorKind::ReadOnly);
        assert_eq!(rig.engine.storage.checkpoint().unwrap_err().kind(), ErrorKind::ReadOnly);
        assert!(rig.engine.info().stopped.is_some());
        assert_eq!(rig.get("key").as_deref(), Some("value"));
        rig.engine.storage.close().unwrap_err();
        rig.crash().unwrap();
        assert_eq!(rig.get("key").as_deref(), Some("value"));
        rig.validate();
    }
}

#[test]
fn a_creation_that_is_cut_leaves_a_whole_store_or_none() {
    for seed in 0..200 {
        let disk = Arc::new(SimDisk::new(seed, PAGE));
        disk.platter().armed = Some((Mishap::PowerCut, seed % 10));
        let created = create(disk.clone(), header());
        disk.platter().armed = None;
        disk.platter().cut_power();
        disk.platter().boot();
        let clock = Arc::new(SimClock::default());
        match Storage::open(disk.clone(), clock.clone(), Options::default()) {
            Ok(storage) => Rig { disk, clock, engine: crate::txn::Engine::new(storage) }.validate(),
            Err(error) => assert!(created.is_err() && error.kind() != ErrorKind::Io, "{error:?}"),
        }
    }
}

#[test]
fn a_growth_that_is_cut_is_done_or_not_and_can_be_repeated() {
    const GROWN: u64 = 4 << 20;
    for call in 0.. {
        let mut rig = Rig::new(call);
        let before = rig.superblock();
        rig.set("key", "value").unwrap();
        rig.arm(Mishap::PowerCut, call);
        if rig.engine.storage.grow(GROWN).is_ok() {
            return assert!(call >= 4);
        }
        rig.crash().unwrap();
        let after = rig.superblock();
        assert_eq!(after.file_bytes(), if after.ring == before.ring { before.file_bytes() } else { GROWN });
        rig.validate();
        rig.engine.storage.grow(GROWN).unwrap();
        assert_eq!(rig.get("key").as_deref(), Some("value"));
        rig.validate();
    }
}
