//! Putting the parts together on a file, and ending their work on it.

use std::sync::Arc;
use std::time::Duration;

use super::replay::replay;
use crate::clock::{Clock, StoreTime};
use crate::disk::{Disk, WriteHandle};
use crate::format::{Front, RegionKind, Soundness, Superblock, manifest};
use crate::model::{Error, ErrorKind, Options, Result, Revision};
use crate::storage::base::Base;
use crate::storage::checkpoint::{Checkpointer, Intent, Publisher, Turn, features, unless_stalled};
use crate::storage::commit::{Committer, Gate};
use crate::storage::events::Events;
use crate::storage::log::{Ending, Survey};
use crate::storage::pages::{Bitmap, Pager};
use crate::storage::read::Contents;
use crate::storage::space::Footprint;
use crate::storage::version::{Pins, Version, read_manifest};
use crate::storage::writer::{Durability, FileOrders, Writer};
use crate::sync::{Mutex, Unpoisoned};

/// Far more revisions than three groups hold, and no more than three are ever unsynced.
pub const REVISIONS_SKIPPED: u64 = 1 << 24;

/// The parts of an open store.
pub struct Parts {
    pub base: Arc<Base>,
    pub pins: Arc<Pins>,
    pub durability: Arc<Durability>,
    pub orders: Arc<FileOrders>,
    pub contents: Arc<Contents>,
    pub committer: Arc<Committer>,
    pub checkpointer: Mutex<Checkpointer>,
}

pub fn open(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, options: Options) -> Result<Parts> {
    let handle = WriteHandle::new(disk);
    let device = handle.device().clone();
    let (front, writes) = (Front::read(&device)?, !options.read_only);
    let superblock = &front.superblock;
    let pager = Pager::new(device, superblock, options.memory_limit);
    let load = || {
        manifest::check_features(&read_manifest(&pager, superblock)?, writes)?;
        Version::load(&pager, superblock.clone(), Bitmap::load(&pager, superblock)?, None)
    };
    let version = Arc::new(load().map_err(advise_repair)?);
    let mut footprint = Footprint::default();
    let survey = Survey::run(pager.device(), superblock, |group| {
        group.changes.iter().for_each(|cell| footprint.add_entry(&cell.entry(), pager.header()));
        Ok(())
    })?;
    match survey.ending {
        Ending::Damaged => return Err(survey.damage()),
        Ending::Torn => {
            rare!(TornTail);
            tracing::warn!("dropping a torn group at the end of the log ({})", survey.end_page)
        }
        Ending::Plain => {}
    }
    if writes {
        mend(&front, &handle)?;
    } else {
        pager.device().make_read_only();
    }

    let time = StoreTime::start(clock, survey.time_ms, survey.clock_offset);
    let parts = assemble(Base { pager, time, events: Events::default(), options }, handle, version, &survey);
    let mut turn = Turn::new(parts.checkpointer.lock().unpoisoned());
    replay(&mut turn, superblock, &survey, footprint)?;
    if writes {
        let skips = !superblock.clean && !planted!(RevisionsNotSkipped);
        if unless_stalled(turn.end_recovery(if skips { REVISIONS_SKIPPED } else { 0 }))?.is_none() {
            turn.publisher().record_time()?;
        }
    }
    drop(turn);
    let ahead = parts.base.time.ahead_of_wall();
    if ahead >= Duration::from_secs(1) {
        tracing::warn!(
            "the store's time is {} s ahead of the system clock, and keys expire by the store's; \
             if the system clock is right, run \"jubectl repair --reset-clock\"",
            ahead.as_secs()
        );
    }
    Ok(parts)
}

/// Refuses further commits, and checkpoints those made. If that stalls, they stay in the log.
pub fn close(checkpointer: &mut Checkpointer) -> Result<()> {
    checkpointer.publisher().committer().shut();
    let is_merged = unless_stalled(checkpointer.run(Intent::Pause))?.is_some();
    let publisher = checkpointer.publisher();
    // Failing that, the last switch still records the offset.
    let _ = features::record_clock_offset(publisher);
    if is_merged {
        return publisher.amend_and_restart_log(|superblock| superblock.clean = true, |_, _| Ok(()));
    }
    publisher.committer().freeze(Gate::Closed, |_| None::<()>);
    publisher.orders().flush_sealed()?;
    publisher.record_time()
}

fn mend(front: &Front, handle: &WriteHandle) -> Result<()> {
    for (copy, kind) in front.copies.iter().zip(RegionKind::ALL) {
        rare!(InterruptedSwitch if *copy == Soundness::Behind);
        if let Soundness::Damaged(problem) = copy {
            rare!(FixedPageRebuilt);
            tracing::warn!("rebuilding {}: {problem}", kind.name());
        }
    }
    front.mend(handle)
}

fn assemble(base: Base, handle: WriteHandle, version: Arc<Version>, survey: &Survey) -> Parts {
    let (base, pins, device) = (Arc::new(base), Arc::<Pins>::default(), handle.device().clone());
    // A reader that cannot write records no time, so it waits for none.
    let time_ms = if base.options.read_only { u64::MAX } else { survey.time_ms };
    let (durability, log_orders) = Durability::new(device.clone(), survey.end, time_ms);
    let (durability, contents) = (Arc::new(durability), Arc::new(Contents::new(version.clone())));
    let committer =
        Arc::new(Committer::new(base.clone(), contents.clone(), durability.clone(), pins.clone()));
    let log = (durability.clone(), log_orders);
    let writer = Writer::new(handle, base.clone(), log, committer.clone(), version.superblock.clone());
    let orders = Arc::new(FileOrders::new(device, writer));
    let publisher = Publisher::new(base.clone(), committer.clone(), orders.clone(), pins.clone(), version);
    Parts {
        base,
        pins,
        durability,
        orders,
        contents,
        committer,
        checkpointer: Mutex::new(Checkpointer::new(publisher)),
    }
}

/// Where a restore or a lossy repair resumes. It cannot know what clients saw after `last_known`, but no
/// store issues a revision every microsecond.
pub fn revision_after_loss(last_known: Revision, clock: &dyn Clock) -> Result<Revision> {
    let revision = last_known.0.saturating_add(REVISIONS_SKIPPED).max(clock.wall_micros());
    if revision >= Superblock::MAX_COUNTER / 2 {
        return Err(Error::corrupt(format!("no store can have reached revision {revision}")));
    }
    Ok(Revision(revision))
}

pub fn advise_repair(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Corrupt => Error::corrupt(format!("{error}; run \"jubectl repair\"")),
        _ => error,
    }
}
