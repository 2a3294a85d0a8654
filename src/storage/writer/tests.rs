//! The writer alone, on a real file, with commits from a source that only counts.

use std::sync::{Arc, Mutex};
use std::thread;

use super::{ClosedGroup, Durability, FileOrders, GroupSource, NextGroup, Ticket, Writer};
use crate::clock::{StoreTime, SystemClock};
use crate::disk::{FileDisk, WriteHandle};
use crate::format::{Header, Identity, Superblock};
use crate::model::{Layout, Options, ReadMode, Revision};
use crate::storage::base::Base;
use crate::storage::log::{Group, Survey, pages_for};
use crate::storage::pages::Pager;
use crate::storage::record::{ChangeList, Entry, Kind};
use crate::storage::version::{Output, Slice, write_zeros};

#[derive(Default)]
struct Commits(Mutex<(u64, ChangeList)>);

impl Commits {
    fn commit(&self) -> Ticket {
        let (last, changes) = &mut *self.0.lock().unwrap();
        *last += 1;
        changes.push(&Entry { revision: Revision(*last), ..Entry::new(b"key", Kind::Bytes, b"") });
        Ticket::of_revision(Revision(*last))
    }
}

impl GroupSource for Commits {
    fn next_group(&self, _: &mut ChangeList, _: bool) -> NextGroup {
        let (last, changes) = &mut *self.0.lock().unwrap();
        let (pages, changes) = (pages_for(changes.bytes().len(), 4096), std::mem::take(changes));
        NextGroup::Open((!changes.is_empty()).then_some(ClosedGroup {
            changes,
            transactions: 1,
            pages,
            revision: Revision(*last),
        }))
    }
}

struct Rig {
    base: Arc<Base>,
    superblock: Superblock,
    commits: Arc<Commits>,
    durability: Arc<Durability>,
    orders: FileOrders,
}

impl Rig {
    fn new() -> (Self, Writer) {
        let header =
            Header::plan(&Layout { size: 16 << 20, ..Layout::default() }, Identity::random(0).unwrap())
                .unwrap();
        let (file, superblock) = (
            tempfile::NamedTempFile::new().unwrap(),
            Superblock { clean: false, ..Superblock::blank(header) },
        );
        let handle = WriteHandle::new(Arc::new(FileDisk::open(file.path(), ReadMode::Pread).unwrap()));
        handle.extend(superblock.file_bytes()).unwrap();
        let (device, time) =
            (handle.device().clone(), StoreTime::start(Arc::new(SystemClock), 0, Default::default()));
        let pager = Pager::new(device.clone(), &superblock, 0);
        let base = Arc::new(Base { pager, time, events: Default::default(), options: Options::default() });
        let (durability, log_orders) = Durability::new(device.clone(), superblock.tail, 0);
        let (durability, commits) = (Arc::new(durability), Arc::<Commits>::default());
        let log = (durability.clone(), log_orders);
        let orders = FileOrders::new(
            device,
            Writer::new(handle, base.clone(), log, commits.clone(), (superblock.clone(), superblock.tail)),
        );
        let writer = orders.take_writer().unwrap();
        (Self { base, superblock, commits, durability, orders }, writer)
    }

    fn logged(&self) -> Vec<u64> {
        let mut revisions = Vec::new();
        let note = |group: Group| {
            revisions.extend(group.changes.iter().map(|cell| cell.entry().revision.0));
            Ok(())
        };
        Survey::run(self.base.pager.device(), &self.superblock, note).unwrap();
        revisions
    }
}

#[test]
fn every_commit_is_written_once_and_before_its_reply() {
    let (rig, writer) = Rig::new();
    let writer = thread::spawn(|| writer.run());
    thread::scope(|scope| {
        scope.spawn(|| write_zeros(&rig.orders, &rig.superblock.header, 1024..4096).unwrap());
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..20 {
                    let ticket = rig.commits.commit();
                    rig.durability.request(ticket);
                    rig.durability.wait(ticket, rig.base.events.signal()).unwrap();
                    assert!(rig.durability.log_end().revision >= ticket.revision);
                }
            });
        }
    });
    rig.orders.close();
    writer.join().unwrap();
    assert_eq!(rig.logged(), Vec::from_iter(1..=60));
}

#[test]
fn a_group_goes_before_the_slices_that_wait_and_does_not_starve_them() {
    let (rig, mut writer) = Rig::new();
    let places = [8 << 20, 9 << 20, 10 << 20];
    for offset in places {
        let mut slice = Slice::default();
        slice.add(offset, 4096).fill(1);
        rig.orders.write(slice).unwrap();
    }
    let is_written = |offset| {
        let mut byte = [0];
        rig.base.pager.device().read(offset, &mut byte).unwrap();
        byte == [1]
    };
    for step in 1..=3 {
        rig.durability.request(rig.commits.commit());
        assert!(writer.step());
        assert_eq!(
            (rig.logged().len(), places.into_iter().filter(|&offset| is_written(offset)).count()),
            (step, step)
        );
    }
    assert!(!writer.step());
}

#[test]
fn an_order_that_a_dead_writer_leaves_unanswered_fails() {
    let (rig, writer) = Rig::new();
    thread::scope(|scope| {
        let asking = scope.spawn(|| rig.orders.sync());
        while !writer.has_orders() {
            thread::yield_now();
        }
        drop(writer);
        asking.join().unwrap().unwrap_err();
    });
}
