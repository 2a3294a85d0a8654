//! Watches. Each durable group is matched once against the watched ranges (`matches`), and what it holds
//! for them is kept for a while (`topics`). A `feed` takes its changes from there, or from the log if it
//! has fallen behind. So a commit costs nothing for a watch that it does not concern, or that is not read.

#[cfg(feature = "server")]
pub mod bookmark;
mod feed;
mod matches;
mod topics;

use std::sync::{Arc, Weak};
use std::time::Duration;

#[cfg(feature = "server")]
pub use feed::Delivery;
pub use feed::Feed;
use topics::Topics;

use crate::format::LogMark;
use crate::storage::{Event, Group, Storage};
use crate::sync::{Mutex, Unpoisoned};

/// How long a group that was read back from the log is kept after its last use.
const REREAD_KEPT: Duration = Duration::from_secs(1);

/// All the watches of one store.
pub struct Watches {
    /// Weak, as the store holds this to tell it of each group.
    storage: Weak<Storage>,
    state: Mutex<State>,
}

struct State {
    topics: Topics,
    /// The last group whose matches were too large to copy, so that a crowd reads it once; and its last use.
    reread: Option<(Arc<Group>, Duration)>,
    charged: usize,
}

impl Watches {
    /// Nothing may commit meanwhile.
    pub fn start(storage: &Arc<Storage>) -> Arc<Self> {
        let state = State { topics: Topics::new(storage.history().end()), reread: None, charged: 0 };
        let watches = Arc::new(Self { storage: Arc::downgrade(storage), state: Mutex::new(state) });
        let (for_groups, for_events) = (watches.clone(), watches.clone());
        storage.tap_log(Box::new(move |group| {
            let concerned = for_groups.with_topics(|topics| topics.add(group));
            concerned.iter().for_each(|subscriber| subscriber.wake());
        }));
        storage.events().subscribe(Box::new(move |event| {
            // A rollback may have ended their history.
            if let (Event::Stopped | Event::LogRestarted, Some(storage)) =
                (event, for_events.storage.upgrade())
            {
                let idle = for_events.with_topics(|topics| topics.restart(storage.history().end()));
                idle.iter().for_each(|subscriber| subscriber.wake());
            }
        }));
        watches
    }

    fn with_topics<T>(&self, work: impl FnOnce(&mut Topics) -> T) -> T {
        self.with_state(|state| work(&mut state.topics))
    }

    /// Counts what is kept against the store's limit on memory.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock().unpoisoned();
        let outcome = work(state);
        if (state.reread.is_some() || state.topics.bytes() != state.charged)
            && let Some(storage) = self.storage.upgrade()
        {
            state.reread.take_if(|(_, used)| {
                state.topics.is_unused() || storage.time().uptime() > *used + REREAD_KEPT
            });
            let reread = state.reread.as_ref().map_or(0, |(group, _)| group.changes.bytes().len());
            storage.memory().recharge(&mut state.charged, state.topics.bytes() + reread);
        }
        outcome
    }

    fn recall(&self, start: LogMark, now: Duration) -> Option<Arc<Group>> {
        self.with_state(|state| {
            let (group, used) = state.reread.as_mut().filter(|(group, _)| group.header.start == start)?;
            *used = now;
            Some(group.clone())
        })
    }

    fn retain(&self, group: Arc<Group>, now: Duration) {
        self.with_state(|state| state.reread = Some((group, now)));
    }
}
