//! Recording and logging the steps of the wall clock. Requests follow a step at once, and every group and
//! superblock carries the offset; this covers a store that writes nothing.

use std::time::Duration;

use crate::clock::ClockOffset;
use crate::model::Result;
use crate::storage::Storage;

#[derive(Default)]
pub struct ClockSteps {
    /// `None` before the first look.
    recorded: Option<ClockOffset>,
}

impl ClockSteps {
    pub fn record(&mut self, storage: &Storage) -> Result<()> {
        let offset = storage.time().offset();
        let before = self.recorded.replace(offset);
        if before.unwrap_or_default() == offset {
            return Ok(());
        }
        if let Some(before) = before.filter(|before| before.ms != offset.ms) {
            tracing::warn!(
                "the system clock was set {} by {}; Unix times follow it, and every key keeps the time that it has left",
                if offset.ms > before.ms { "forward" } else { "back" },
                humantime::format_duration(Duration::from_millis(offset.ms.abs_diff(before.ms)))
            );
        }
        if let Err(error) = storage.record_clock_offset() {
            storage.device().check_writable()?;
            tracing::warn!("the step of the system clock could not be recorded in full: {error}");
        }
        Ok(())
    }
}
