//! What the store counts, and its report of itself.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Storage;
use super::room::Room;
use super::version::Pin;
use crate::format::{
    DISK_SCHEMA, FORMAT_MAJOR, Generation, Reference, RegionKind, Superblock, WAL_SCHEMA, WIRE_SCHEMA,
};
use crate::model::{Info, RegionUse, Revision};
use crate::sync::{Mutex, Unpoisoned};

const SLOW_SYNC: Duration = Duration::from_millis(500);
const SLOW_SYNC_WARNING_EVERY_SECONDS: u64 = 10;
const RATE_SAMPLES: usize = 5;

#[derive(Default)]
pub struct Counters {
    pub aborts: AtomicU64,
    pub sweeps: AtomicU64,
    pub swept_keys: AtomicU64,
    pub checkpoints: AtomicU64,
    pub(super) checkpoint_bytes: AtomicU64,
    /// The last count of keys, which holds until the next commit or checkpoint.
    pub(super) keys: Mutex<Option<((Revision, Generation), u64)>>,
    groups: AtomicU64,
    grouped: AtomicU64,
    largest_group: AtomicU64,
    log_bytes: AtomicU64,
    next_slow_warning: AtomicU64,
    /// Uptime, commits and aborts, about a second apart.
    samples: Mutex<VecDeque<(Duration, u64, u64)>>,
}

impl Counters {
    pub(super) fn count_group(&self, transactions: u64, bytes: u64, took: Duration, uptime: Duration) {
        self.groups.fetch_add(1, Relaxed);
        self.grouped.fetch_add(transactions, Relaxed);
        self.largest_group.fetch_max(transactions, Relaxed);
        self.log_bytes.fetch_add(bytes, Relaxed);
        if took >= SLOW_SYNC && uptime.as_secs() >= self.next_slow_warning.load(Relaxed) {
            self.next_slow_warning.store(uptime.as_secs() + SLOW_SYNC_WARNING_EVERY_SECONDS, Relaxed);
            tracing::warn!("a sync of the log took {} ms; the disk is slow or busy", took.as_millis());
        }
    }
}

impl Storage {
    /// To be called about once a second.
    pub fn sample_rates(&self) {
        let sample = (self.time.uptime(), self.state().commits, self.counters.aborts.load(Relaxed));
        let mut samples = self.counters.samples.lock().unpoisoned();
        if samples.len() == RATE_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    pub fn has_deadlines(&self) -> bool {
        let state = self.state();
        let Superblock { data, backlog, .. } = &state.version.superblock;
        state.active.next_deadline().is_some()
            || data.deadline().min(backlog.deadline()) != Reference::NO_DEADLINE
    }

    pub fn info(&self) -> Info {
        let state = self.state();
        let (version, last_revision, commits) = (state.version.clone(), state.last_revision, state.commits);
        let (pending_bytes, checkpoint_running) =
            (state.active.bytes() + state.frozen_bytes(), state.frozen.is_some());
        let log_pages = state.group.position - version.superblock.tail.position;
        drop(state);

        let (superblock, header, counters) = (&version.superblock, &self.pager.header, &self.counters);
        let regions = superblock.regions();
        let region_use = |kind: RegionKind| {
            let used = regions.of(kind).map(|pages| version.bitmap.used.count(pages)).sum();
            RegionUse {
                name: kind.name().to_owned(),
                bytes: header.offset(regions.of(kind).map(|pages| pages.end - pages.start).sum()),
                used_bytes: header.offset(if kind == RegionKind::Wal { log_pages } else { used }),
            }
        };
        let (uptime, aborts, groups) =
            (self.time.uptime(), counters.aborts.load(Relaxed), counters.groups.load(Relaxed));
        let (since, commits_then, aborts_then) =
            counters.samples.lock().unpoisoned().front().copied().unwrap_or_default();
        let per_second = |now: u64, then| {
            now.saturating_sub(then) as f64 / uptime.saturating_sub(since).as_secs_f64().max(1.0)
        };
        let (cache_hits, cache_misses) = self.pager.memory.hits_and_misses();
        let views: Vec<_> = self.pins.lock().unpoisoned().iter().filter_map(Pin::open_since).collect();
        let oldest_view = views.iter().min().map_or(Duration::ZERO, |since| uptime.saturating_sub(*since));
        Info {
            format_major: FORMAT_MAJOR,
            format_minor: header.minor,
            disk_schema: DISK_SCHEMA,
            wal_schema: WAL_SCHEMA,
            wire_schema: WIRE_SCHEMA,
            stopped: self.pager.device.failure().map(ToString::to_string),
            uptime_ms: uptime.as_millis() as u64,
            time_ms: self.time.unix_now_ms(),
            last_revision,
            durable_revision: self.durable.get().revision.min(last_revision),
            checkpointed_revision: superblock.tail.revision,
            // A damaged store is the one whose report is most wanted.
            keys: self.count_keys().unwrap_or(superblock.data.keys()),
            file_bytes: superblock.file_bytes(),
            free_bytes: header.offset(Room::measure(&version, &self.long_readers()).spare()),
            large_value_bytes: header.offset(superblock.data.extent_pages + superblock.backlog.extent_pages),
            backlog_bytes: header.offset(superblock.backlog.pages()),
            regions: RegionKind::ALL.map(region_use).into(),
            snapshots: version.snapshots.len() as u64,
            memory_limit: self.options.memory_limit,
            pending_bytes: pending_bytes as u64,
            cache_bytes: self.pager.memory.cached_bytes() as u64,
            cache_hits,
            cache_misses,
            cache_hit_rate: cache_hits as f64 / (cache_hits + cache_misses).max(1) as f64,
            commits,
            aborts,
            commits_per_second: per_second(commits, commits_then),
            aborts_per_second: per_second(aborts, aborts_then),
            groups,
            mean_group_size: counters.grouped.load(Relaxed) as f64 / groups.max(1) as f64,
            largest_group_size: counters.largest_group.load(Relaxed),
            checkpoints: counters.checkpoints.load(Relaxed),
            checkpoint_running,
            log_bytes_written: counters.log_bytes.load(Relaxed),
            checkpoint_bytes_written: counters.checkpoint_bytes.load(Relaxed),
            sweeps: counters.sweeps.load(Relaxed),
            swept_keys: counters.swept_keys.load(Relaxed),
            open_views: views.len() as u64,
            oldest_view_ms: oldest_view.as_millis() as u64,
            ..Info::default()
        }
    }
}
