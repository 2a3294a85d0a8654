//! Refuses options that a store cannot run with, by name.

use std::time::Duration;

use super::limits::MAX_SNAPSHOTS;
use super::units::Size;
use super::{Error, Layout, Options, Result};

const MIN_FILE_BYTES: u64 = 16 << 20;
const MIN_FRAME_BYTES: u64 = 4 << 10;

pub fn check_layout(layout: &Layout) -> Result<()> {
    at_least("the size", layout.size, MIN_FILE_BYTES)
}

pub fn check_options(options: &Options) -> Result<()> {
    at_least("memory_limit", options.memory_limit, Options::MIN_MEMORY_LIMIT)?;
    at_least("max_frame_size", options.max_frame_size, MIN_FRAME_BYTES)?;
    let millisecond = Duration::from_millis(1);
    let snapshots_kept = format!("snapshots_kept must be from 1 to {}", MAX_SNAPSHOTS - 1);
    let rules = [
        ((1..=90).contains(&options.checkpoint_ring_percent), "checkpoint_ring_percent must be from 1 to 90"),
        (options.checkpoint_interval >= millisecond, "checkpoint_interval must be at least 1 ms"),
        (options.sweep_interval >= millisecond, "sweep_interval must be at least 1 ms"),
        (options.retry_window >= millisecond, "retry_window must be at least 1 ms"),
        (
            options.snapshot_interval.is_none_or(|every| every.as_secs() >= 1),
            "snapshot_interval must be at least 1 s",
        ),
        ((1..MAX_SNAPSHOTS).contains(&(options.snapshots_kept as usize)), &snapshots_kept),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::bad_request(rule)))
}

fn at_least(name: &str, bytes: u64, least: u64) -> Result<()> {
    if bytes < least {
        return Err(Error::bad_request(format!(
            "{name} is {}; it must be at least {}",
            Size(bytes),
            Size(least)
        )));
    }
    Ok(())
}
