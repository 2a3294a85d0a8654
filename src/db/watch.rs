//! Following changes as they become durable.

use std::fmt;
use std::iter::FusedIterator;
use std::time::Duration;

use super::backend::WatchBackend;
use crate::model::{Result, WatchEvent};

/// The changes to a range: whole transactions, in revision order, each once it is durable.
///
/// As an iterator it waits for each event, and ends after an error. To go on later, start a new
/// watch after the [`revision`](WatchEvent::revision) of the last event that you handled.
#[must_use = "a watch delivers nothing until it is iterated"]
pub struct Watch {
    backend: Box<dyn WatchBackend>,
    ended: bool,
}

impl Watch {
    pub(super) fn new(backend: Box<dyn WatchBackend>) -> Self {
        Self { backend, ended: false }
    }

    /// The next event, or `None` if there is none within `timeout`. A client that has to reconnect
    /// may take up to its own time-out longer.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<WatchEvent>> {
        const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);
        // Cut short so that it can be added to an `Instant`.
        self.backend.next(timeout.min(FOR_EVER))
    }
}

impl Iterator for Watch {
    type Item = Result<WatchEvent>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.ended {
            if let Some(event) = self.next_timeout(Duration::MAX).transpose() {
                self.ended = event.is_err();
                return Some(event);
            }
        }
        None
    }
}

impl FusedIterator for Watch {}

impl fmt::Debug for Watch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Watch").field("ended", &self.ended).finish_non_exhaustive()
    }
}
