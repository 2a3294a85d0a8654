//! The store's report of itself, gathered from its parts.

use std::time::Duration;

use super::recovery::Parts;
use super::space::Budget;
use super::tree::exclusive_pages;
use crate::format::{DISK_SCHEMA, FORMAT_MAJOR, RegionKind, SnapshotRecord, WAL_SCHEMA, WIRE_SCHEMA};
use crate::model::{Info, RegionUse, Result, SnapshotInfo};

/// All but what transactions count.
pub fn info(parts: &Parts, keys: u64) -> Info {
    let Parts { base, pins, durability, orders, contents, committer, .. } = parts;
    // In this order, so that the log's position is not behind the version's.
    let (version, status, last_revision) = (contents.version(), committer.status(), contents.last_revision());
    let (superblock, header, memory) = (&version.superblock, base.pager.header(), base.pager.memory());
    let (regions, log_pages) = (superblock.regions(), status.log_position - superblock.tail.position);
    let region_use = |kind: RegionKind| {
        let used = regions.of(kind).map(|pages| version.bitmap.used.count(pages)).sum();
        RegionUse {
            name: kind.name().to_owned(),
            bytes: header.offset(regions.of(kind).map(|pages| pages.end - pages.start).sum()),
            used_bytes: header.offset(if kind == RegionKind::Wal { log_pages } else { used }),
        }
    };
    let (uptime, views, groups) = (base.time.uptime(), pins.opened_at(), durability.stats());
    let oldest_view = views.iter().min().map_or(Duration::ZERO, |since| uptime.saturating_sub(*since));
    let free_pages = if status.is_stalled { 0 } else { Budget::measure(&version, &pins.versions()).spare() };
    let (cache_hits, cache_misses) = memory.hits_and_misses();
    Info {
        format_major: FORMAT_MAJOR,
        format_minor: header.minor,
        disk_schema: DISK_SCHEMA,
        wal_schema: WAL_SCHEMA,
        wire_schema: WIRE_SCHEMA,
        stopped: base.pager.device().failure().map(ToString::to_string),
        uptime_ms: uptime.as_millis() as u64,
        time_ms: base.time.unix_now_ms(),
        last_revision,
        durable_revision: durability.mark().revision.min(last_revision),
        checkpointed_revision: superblock.tail.revision,
        keys,
        file_bytes: superblock.file_bytes(),
        free_bytes: header.offset(free_pages),
        large_value_bytes: header.offset(superblock.data.extent_pages + superblock.backlog.extent_pages),
        backlog_bytes: header.offset(superblock.backlog.pages()),
        regions: RegionKind::ALL.map(region_use).into(),
        snapshots: version.snapshots.len() as u64,
        memory_limit: base.options.memory_limit,
        pending_bytes: (status.active_bytes + status.frozen_bytes) as u64,
        cache_bytes: memory.cached_bytes() as u64,
        cache_hits,
        cache_misses,
        cache_hit_rate: cache_hits as f64 / (cache_hits + cache_misses).max(1) as f64,
        commits: status.commits,
        groups: groups.groups,
        mean_group_size: groups.transactions as f64 / groups.groups.max(1) as f64,
        largest_group_size: groups.largest,
        checkpoints: status.checkpoints,
        checkpoint_running: status.is_merging,
        log_bytes_written: groups.bytes,
        checkpoint_bytes_written: orders.bytes_written(),
        open_views: views.len() as u64,
        oldest_view_ms: oldest_view.as_millis() as u64,
        ..Info::default()
    }
}

/// Oldest first.
pub fn snapshots(Parts { base, contents, .. }: &Parts) -> Result<Vec<SnapshotInfo>> {
    let version = contents.version();
    let mut oldest_first: Vec<_> = version.snapshots.iter().collect();
    oldest_first.sort_by_key(|(_, record)| record.generation);
    let roots: Vec<_> = oldest_first.iter().map(|(_, record)| (record.generation, record.data)).collect();
    let alone = exclusive_pages(&base.pager, &version.superblock, &roots)?;
    let describe = |((name, record), alone): (&(String, SnapshotRecord), u64)| SnapshotInfo {
        name: name.clone(),
        revision: record.revision,
        created_at_ms: base.time.offset().to_unix(record.created_at_ms),
        keys: record.data.keys(),
        exclusive_bytes: base.pager.header().offset(alone),
    };
    Ok(oldest_first.into_iter().zip(alone).map(describe).collect())
}
