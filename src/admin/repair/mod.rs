//! Repair. It looks the whole file over and makes a plan before it writes anything. Then one superblock
//! switch replaces the damaged trees and the bitmap and, if anything is lost, raises the revision floor.
//! Only after that is the log cut and replayed. So a cut at any point leaves the file no worse, and data
//! is never gone without the floor that says so.

mod log;
mod mend;
mod plan;
mod rebuild;
mod salvage;

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use self::log::Cut;
use self::mend::Damage;
use self::rebuild::{Found, rebuild};
use super::detach::detach_disk;
use super::inspect::{Findings, Harm, Inspection, check_front, check_log, open_pager};
use crate::clock::{Clock, SystemClock};
use crate::disk::{Careful, Disk, FileDisk, WriteHandle};
use crate::format::{FORMAT_MINOR, Superblock, belongs_to_cluster, manifest};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Options, ReadMode, Result};
use crate::storage::offline::{pages_after_growth, revision_after_loss};
use crate::storage::{Intent, Storage};
use crate::txn::{Engine, Sweep, Sweeper};

/// What a repair may do. By default, only what loses nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairOptions {
    /// Give up what is damaged, and keep all the rest.
    pub accept_data_loss: bool,
    /// Only make the plan.
    pub dry_run: bool,
    /// Set the store's clock back to the system's. Keys that have expired stay gone.
    pub reset_clock: bool,
    /// Make room: if there is damage to mend or a clock to reset, the file grows to this many bytes.
    pub size: Option<u64>,
}

/// What a repair did, or would do. Both lists are empty for a sound store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Repair {
    /// The steps that lose nothing.
    pub steps: Vec<String>,
    /// What is given up.
    pub losses: Vec<String>,
    /// Whether the file was changed. It is not by a dry run, nor if there are losses that were not accepted.
    pub applied: bool,
}

/// Mends the store at `path`. If that is interrupted, the file is no worse, and it can be run again.
pub fn repair(
    path: impl AsRef<Path>,
    options: &RepairOptions,
    mut progress: impl FnMut(u64, u64),
) -> Result<Repair> {
    let path = path.as_ref();
    let disk =
        if options.dry_run { FileDisk::open_read_only(path) } else { FileDisk::open(path, ReadMode::Pread) };
    disk.and_then(|disk| repair_disk(Arc::new(disk), Arc::new(SystemClock), options, &mut progress))
        .map_err(|error| error.about(path.display()))
}

pub fn repair_disk(
    disk: Arc<dyn Disk>,
    clock: Arc<dyn Clock>,
    options: &RepairOptions,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Repair> {
    let (pager, front) = open_pager(disk.clone())?;
    let old = &front.superblock;
    if old.member.as_ref().is_some_and(|member| !member.ballot.retired) && !options.dry_run {
        return Err(belongs_to_cluster());
    }
    let file_pages = options.size.map_or(Ok(old.file_pages), |size| pages_after_growth(old, size))?;
    let mut findings = Findings::new(old, usize::MAX);
    check_front(&pager, &front, &mut findings)?;
    let survey = check_log(&pager, old, &mut findings)?;
    let mut inspection = Inspection::run(&pager, old, findings, progress)?;
    check_writable(&inspection, old)?;
    let damage = Damage::assess(&mut inspection);
    let cut = Cut::find(&pager, old, &survey)?;

    let mut report = plan::describe(&front, &survey, cut.as_ref(), &inspection, &damage);
    let time_ms = cut.as_ref().map_or(survey.time_ms, |cut| cut.time_ms);
    let clock_offset = cut.as_ref().map_or(survey.clock_offset, |cut| cut.clock_offset);
    let ahead_ms = clock_offset.to_unix(time_ms).saturating_sub(clock.wall_micros() / 1000);
    let resets_clock = options.reset_clock && ahead_ms > 0;
    report.steps.extend(resets_clock.then(|| plan::describe_reset(ahead_ms)));
    if old.member.is_some() && (!report.steps.is_empty() || !report.losses.is_empty()) {
        report.steps.push("make the file a plain store, outside its cluster".into());
    }
    let loses = !report.losses.is_empty();
    let listed = &inspection.walker.findings.listed;
    let mends = loses || listed.iter().any(|(_, harm)| !matches!(harm, Harm::Outside));
    let grows = file_pages > old.file_pages && (mends || resets_clock);
    if grows {
        report.steps.insert(0, format!("grow the file to {}", Size(old.header.offset(file_pages))));
    }
    if options.dry_run || loses && !options.accept_data_loss || !loses && report.steps.is_empty() {
        return Ok(report);
    }

    let handle = WriteHandle::new(disk.clone());
    front.mend(&handle)?;
    if mends || grows {
        if grows {
            handle.extend(old.header.offset(file_pages))?;
            pager.grown_to(file_pages);
        }
        let mut new = Superblock { time_ms, clock_offset, file_pages, ..old.clone() };
        if cut.is_some() {
            new.log_head = new.log_head.min(survey.end.position);
            if new.member.is_some() {
                new.begin_epoch(survey.end);
            }
        }
        if loses {
            let logged = cut.as_ref().map_or(survey.end.revision, |cut| cut.last_revision);
            new.break_history(revision_after_loss(logged.max(inspection.walker.newest_revision), &*clock)?);
        }
        rebuild(&handle, new, Found::new(&pager, inspection), &damage, progress)?;
    }
    cut.iter().try_for_each(|cut| cut.apply(&handle, old))?;
    if old.member.is_some() {
        detach_disk(disk.clone(), clock.clone())?;
    }
    if !old.clean || old.unmerged.is_some() || resets_clock {
        recover(disk.clone(), clock.clone(), resets_clock)?;
    }
    if resets_clock {
        reset_clock(disk, &*clock, progress)?;
    }
    Ok(Repair { applied: true, ..report })
}

fn check_writable(inspection: &Inspection<'_>, superblock: &Superblock) -> Result<()> {
    match &inspection.manifest {
        Some(found) => manifest::check_features(found, true),
        None if superblock.header.minor > FORMAT_MINOR => Err(Error::new(
            ErrorKind::Unsupported,
            "the manifest is damaged, and a newer release made the file; repair it with a newer Jube",
        )),
        None => Ok(()),
    }
}

/// Merges the log, and the changes that were kept aside, as the store itself does.
fn recover(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, sweeps: bool) -> Result<()> {
    // A cache takes long to set up, and a small file has no use for a large one.
    let ample = disk.len().map_or(u64::MAX, |bytes| bytes.saturating_mul(8).max(Options::MIN_MEMORY_LIMIT));
    let options = Options { memory_limit: ample.min(Options::default().memory_limit), ..Options::default() };
    let engine = Engine::new(Storage::open(Arc::new(Careful(disk)), clock, options)?);
    let storage = &engine.storage;
    let merged = storage.checkpointer()?.run(Intent::Mend);
    match merged {
        // The log stays as it is, and the store has said what to do.
        Err(error) if error.kind() == ErrorKind::Full && !sweeps => return storage.close(),
        merged => merged?,
    };
    // The sweeper works in steps that fit even a full file, and so leaves little for `reset_clock`.
    if sweeps {
        let mut sweeper = Sweeper::default();
        loop {
            match sweeper.step(&engine)? {
                Sweep::More => {}
                Sweep::Blocked => drop(storage.checkpoint()?),
                Sweep::Done => break,
            }
        }
    }
    storage.close()
}

/// The switch that sets the clock back also removes what had expired by it, from the snapshots too.
fn reset_clock(disk: Arc<dyn Disk>, clock: &dyn Clock, progress: &mut dyn FnMut(u64, u64)) -> Result<()> {
    let (pager, front) = open_pager(disk.clone())?;
    let old = front.superblock;
    let inspection = Inspection::run(&pager, &old, Findings::new(&old, 0), progress)?;
    if inspection.walker.findings.count() > 0 {
        return Err(Error::corrupt("further damage came to light during the repair; run it again"));
    }
    let expired = Damage::expired_by(if planted!(ExpiredOutliveReset) { 0 } else { old.time_ms });
    // The offset stays, and with it every deadline, unless the store's clock cannot go back that far.
    let wall_ms = clock.wall_micros() / 1000;
    let time_ms = old.clock_offset.to_store(wall_ms);
    let clock_offset = old.clock_offset.changed_to(wall_ms.wrapping_sub(time_ms) as i64);
    let new = Superblock { time_ms, clock_offset, ..old };
    rebuild(&WriteHandle::new(disk), new, Found::new(&pager, inspection), &expired, progress)
}
