//! What every part from the writer upwards is given. None of it changes with a commit.

use super::events::{Event, Events};
use super::pages::Pager;
use crate::clock::StoreTime;
use crate::model::{Error, Options};

pub struct Base {
    pub pager: Pager,
    pub time: StoreTime,
    pub events: Events,
    pub options: Options,
}

impl Base {
    /// Stops all writing, and wakes everyone who waits for some. Returns `cause`.
    pub fn stop(&self, cause: Error) -> Error {
        let cause = self.pager.device().stop(cause);
        self.events.announce(Event::Stopped);
        cause
    }
}
