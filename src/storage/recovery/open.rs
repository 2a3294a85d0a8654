//! Putting the parts together on a file, and ending their work on it.

use std::sync::Arc;
use std::time::Duration;

use super::member::{MemberLog, committed_by, confirmed_at_tail};
use super::replay::replay;
use crate::clock::{Clock, StoreTime};
use crate::disk::{Disk, WriteHandle};
use crate::format::{Front, RegionKind, Soundness, Superblock, belongs_to_cluster, manifest};
use crate::model::{Error, ErrorKind, Options, Result, Revision};
use crate::storage::base::Base;
use crate::storage::checkpoint::{Checkpointer, Intent, Publisher, Turn, features, unless_stalled};
use crate::storage::commit::{Committer, Gate};
use crate::storage::events::Events;
use crate::storage::log::{Ending, Entries, Ring, Survey};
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

/// Only `as_member` may the file of a cluster's member be written, and then its log is returned too.
pub fn open(
    disk: Arc<dyn Disk>,
    clock: Arc<dyn Clock>,
    options: Options,
    as_member: bool,
) -> Result<(Parts, Option<MemberLog>)> {
    let handle = WriteHandle::new(disk);
    let device = handle.device().clone();
    let (front, writes) = (Front::read(&device)?, !options.read_only);
    let superblock = &front.superblock;
    let member = match (&superblock.member, as_member) {
        (Some(_), false) if writes => return Err(belongs_to_cluster()),
        (None, true) => return Err(Error::bad_request("the file is not a member of a cluster")),
        (member, _) => member.as_ref().filter(|_| as_member),
    };
    let pager = Pager::new(device, superblock, options.memory_limit);
    let load = || {
        manifest::check_features(&read_manifest(&pager, superblock)?, writes)?;
        Version::load(&pager, superblock.clone(), Bitmap::load(&pager, superblock)?, None)
    };
    let version = Arc::new(load().map_err(advise_repair)?);
    let (mut footprint, mut committed) = (Footprint::default(), 0);
    let survey = Survey::run(pager.device(), superblock, |group| {
        group.changes.iter().for_each(|cell| footprint.add_entry(&cell.entry(), pager.header()));
        committed = committed.max(committed_by(&group, superblock));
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
        pager.device().make_read_only("the store was opened to be read only");
    }

    let (ring, end) = (Ring::new(pager.device(), superblock), survey.end.position);
    let entries =
        member.map(|member| Entries::recall(&ring, superblock, &member.applied, end)).transpose()?;
    let mut log = entries.map(|it| MemberLog::new(it, committed, superblock, end));

    let time = StoreTime::start(clock, survey.time_ms, survey.clock_offset);
    if let Some(member) = member {
        let estimate =
            time.now_ms().saturating_add_signed(time.wall_gap_ms().saturating_sub(member.ballot.wall_gap_ms));
        time.steer(estimate.max(survey.time_ms), survey.clock_offset);
    }
    let base = Base { pager, time, events: Events::default(), options };
    let parts = assemble(base, handle, version, &survey, as_member);
    let mut turn = Turn::new(parts.checkpointer.lock().unpoisoned());
    replay(&mut turn, superblock, &survey, footprint, log.as_mut().map(|log| (log, &*parts.durability)))?;
    if as_member {
        if planted!(DeposedChangesKept)
            && let Some(mut cut) = Ring::new(parts.base.pager.device(), superblock).group_at(end)?
        {
            cut.header.pages = 0;
            parts.committer.replay(&cut);
        }
        turn.publisher().amend(|superblock| superblock.begin_epoch(survey.end), |_, _| Ok(()))?;
        parts.committer.end_recovery();
    } else if writes {
        let skips = !superblock.clean && !planted!(RevisionsNotSkipped);
        if unless_stalled(turn.end_recovery(if skips { REVISIONS_SKIPPED } else { 0 }))?.is_none() {
            turn.publisher().record_time()?;
        }
    }
    drop(turn);
    let ahead = parts.base.time.ahead_of_wall();
    if ahead >= Duration::from_secs(1) && !as_member {
        tracing::warn!(
            "the store's time is {} s ahead of the system clock, and keys expire by the store's; \
             if the system clock is right, run \"jubectl repair --reset-clock\"",
            ahead.as_secs()
        );
    }
    Ok((parts, log))
}

/// Refuses further commits, and checkpoints those made. If that stalls, they stay in the log.
pub fn close(checkpointer: &mut Checkpointer) -> Result<()> {
    checkpointer.publisher().committer().shut();
    let is_merged = match checkpointer.run(Intent::Pause) {
        // What a member has not merged is in its log, or was never acknowledged.
        Err(error)
            if matches!(error.kind(), ErrorKind::Busy | ErrorKind::Full)
                && checkpointer.publisher().committer().is_replicated() =>
        {
            return Ok(());
        }
        outcome => unless_stalled(outcome)?.is_some(),
    };
    let publisher = checkpointer.publisher();
    // Failing that, the last switch still records the offset.
    let _ = features::record_clock_offset(publisher);
    if is_merged {
        return publisher.amend_and_restart_log(|superblock| superblock.clean = true, |_, _| Ok(()));
    }
    publisher.committer().freeze(Gate::Closed, |_| None::<()>)?;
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

fn assemble(
    base: Base,
    handle: WriteHandle,
    version: Arc<Version>,
    survey: &Survey,
    as_member: bool,
) -> Parts {
    let (base, pins, device) = (Arc::new(base), Arc::<Pins>::default(), handle.device().clone());
    // A reader that cannot write records no time, so it waits for none.
    let time_ms = if base.options.read_only { u64::MAX } else { survey.time_ms };
    let mut superblock = version.superblock.clone();
    let confirmed =
        superblock.member.as_ref().filter(|_| as_member).map(|it| confirmed_at_tail(&superblock, it));
    let (end, time_ms) = confirmed.as_ref().map_or((survey.end, time_ms), |it| (it.end, it.time_ms));
    let (durability, log_orders) = Durability::new(device.clone(), end, time_ms);
    durability.begin_group(survey.end.position);
    if let Some(member) = &mut superblock.member {
        // The next switch wipes out the trace of the torn group, and so it records the doubt.
        member.ballot.in_doubt |= survey.ending == Ending::Torn;
    }
    let (durability, contents) = (Arc::new(durability), Arc::new(Contents::new(version.clone())));
    let committer =
        Arc::new(Committer::new(base.clone(), contents.clone(), durability.clone(), pins.clone(), confirmed));
    let log = (durability.clone(), log_orders);
    let writer = Writer::new(handle, base.clone(), log, committer.clone(), (superblock, survey.end));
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
