//! Creating a store, opening it and closing it. Opening reads the superblocks, the bitmap and the log,
//! never the whole tree, and writes nothing to a file that it refuses.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::alloc::{Bitmap, Bits};
use super::cell::{Entry, Kind};
use super::demand::Demand;
use super::draft::Draft;
use super::handover::Handover;
use super::pager::Pager;
use super::state::State;
use super::tree::Builder;
use super::version::{MANIFEST_KEY, Version, read_manifest};
use super::wal::{Ending, LogWriter, Survey};
use super::{Event, Intent, Storage, Ticket};
use crate::clock::{Clock, StoreTime};
use crate::disk::{Device, Disk};
use crate::format::{FIXED_PAGES, Front, Header, RegionKind, Root, Soundness, Superblock, manifest};
use crate::model::{Error, ErrorKind, Options, Result, Revision};
use crate::sync::{Mutex, RwLock, Unpoisoned};

/// Far more revisions than two groups hold, and no more than two are ever unsynced.
pub const REVISIONS_SKIPPED: u64 = 1 << 24;

/// Makes an empty store on an empty disk.
pub fn create(disk: Arc<dyn Disk>, header: Header) -> Result<()> {
    create_with(disk, Superblock::blank(header), |_, draft| {
        draft.superblock.metadata = build_metadata(draft)?;
        Ok(())
    })
}

/// The metadata tree of a new store.
pub fn build_metadata(draft: &mut Draft<'_>) -> Result<Root> {
    draft.region = RegionKind::Metadata;
    let manifest = manifest::encode(&draft.superblock.header);
    let mut builder = Builder::new(draft, Root::default());
    builder.push_entry(Entry::new(MANIFEST_KEY, Kind::Bytes, &manifest))?;
    builder.finish()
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

/// Makes a store on an empty disk, with the trees that `fill` builds. The metadata tree must hold the manifest.
pub fn create_with(
    disk: Arc<dyn Disk>,
    blank: Superblock,
    fill: impl FnOnce(&Pager, &mut Draft<'_>) -> Result<()>,
) -> Result<()> {
    let pager = Pager::new(Device::new(disk), &blank, 0);
    pager.device.extend(blank.file_bytes())?;
    // A synced write is much faster where something was written before.
    pager.device.write_zeros(blank.header.offset(FIXED_PAGES), blank.header.offset(blank.ring_pages()))?;
    let mut draft = Draft::new(&pager, blank.clone(), Bitmap::blank(&blank), Bits::default(), 0);
    fill(&pager, &mut draft)?;
    Front::without_header(draft.switch()?.superblock).mend(&pager.device)
}

impl Storage {
    pub fn open(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, options: Options) -> Result<Self> {
        let device = Device::new(disk);
        let front = Front::read(&device)?;
        let superblock = &front.superblock;
        let pager = Pager::new(device, superblock, options.memory_limit);
        let load = || {
            manifest::check_features(&read_manifest(&pager, superblock)?, true)?;
            Version::load(&pager, superblock.clone(), Bitmap::load(&pager, superblock)?, None)
        };
        let version = load().map_err(advise_repair)?;
        let mut demand = Demand::default();
        let survey = Survey::run(&pager.device, superblock, |group| {
            group.changes.iter().for_each(|cell| demand.add_entry(&cell.entry(), &pager.header));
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
        for (copy, kind) in front.copies.iter().zip(RegionKind::ALL) {
            rare!(InterruptedSwitch if *copy == Soundness::Behind);
            if let Soundness::Damaged(problem) = copy {
                rare!(FixedPageRebuilt);
                tracing::warn!("rebuilding {}: {problem}", kind.name());
            }
        }
        front.mend(&pager.device)?;

        let time = StoreTime::start(clock, survey.time_ms, survey.clock_offset);
        let storage = Self::assemble(pager, version, time, options);
        storage.durable.raise(Ticket { revision: survey.end.revision, time_ms: survey.time_ms });
        storage.replay(superblock, &survey, demand)?;
        storage.begin_epoch()?;
        let ahead = storage.time.ahead_of_wall();
        if ahead >= Duration::from_secs(1) {
            tracing::warn!(
                "the store's time is {} s ahead of the system clock, and keys expire by the store's; \
                 if the system clock is right, run \"jubectl repair --reset-clock\"",
                ahead.as_secs()
            );
        }
        Ok(storage)
    }

    /// Refuses further commits, checkpoints those made, and lets another process open the file.
    pub fn close(&self) -> Result<()> {
        let closed = self.checkpointer().and_then(|mut checkpointer| {
            checkpointer.run(Intent::Close)?;
            // Failing that, the last switch still records the offset.
            let _ = checkpointer.record_clock_offset();
            checkpointer.amend_with_empty_log(|superblock| superblock.clean = true, |_, _| Ok(()))
        });
        // Whoever is still writing finishes first.
        let _turn = (self.checkpointer.lock().unpoisoned(), self.log.take());
        self.closed.store(true, SeqCst);
        self.pager.device.release();
        self.events.announce(Event::Stopped);
        closed
    }

    fn assemble(pager: Pager, version: Version, time: StoreTime, options: Options) -> Self {
        let Superblock { tail, revision_floor, .. } = version.superblock;
        Self {
            pager,
            options,
            time,
            events: Default::default(),
            counters: Default::default(),
            demands: Default::default(),
            state: RwLock::new(State::new(Arc::new(version))),
            floor: AtomicU64::new(revision_floor.0),
            log: Handover::new(LogWriter::new(tail)),
            durable: Default::default(),
            log_end: Mutex::new(tail),
            tap: Default::default(),
            checkpointer: Default::default(),
            pace: Default::default(),
            pins: Default::default(),
            closed: Default::default(),
        }
    }

    /// From here on, no group that was written before can be replayed.
    fn begin_epoch(&self) -> Result<()> {
        let mut checkpointer = self.checkpointer()?;
        checkpointer.run(Intent::Pause)?;
        let change = |superblock: &mut Superblock| {
            superblock.epoch += 1;
            if !std::mem::take(&mut superblock.clean) && !planted!(RevisionsNotSkipped) {
                superblock.tail.revision.0 += REVISIONS_SKIPPED;
            }
        };
        checkpointer.amend_with_empty_log(change, |_, _| Ok(()))
    }
}

pub fn advise_repair(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Corrupt => Error::corrupt(format!("{error}; run \"jubectl repair\"")),
        _ => error,
    }
}
