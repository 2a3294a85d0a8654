//! Notices that a connection's member has been replaced. One that is paused or cut off cannot say so, and
//! leaves its connections open.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::members::Members;
use super::standing::Standing;
use crate::model::{Error, ErrorKind, Result};

/// How often a silent connection looks at what the client has found out.
pub const LOOK_EVERY: Duration = Duration::from_millis(200);
/// About as long as an election takes.
const SUSPECT_AFTER: Duration = Duration::from_millis(1500);

pub struct Lookout {
    members: Arc<Members>,
    standing: Standing,
    /// When a connection to a follower has served its time.
    until: Option<Instant>,
    asked: Instant,
    /// Whether a sound server, too, may be long in answering. The others are then asked less often.
    may_take_long: bool,
}

impl Lookout {
    pub fn new(members: Arc<Members>, standing: Standing, until: Option<Instant>) -> Self {
        Self { members, standing, until, asked: Instant::now(), may_take_long: false }
    }

    pub fn note_request(&mut self, may_take_long: bool) {
        (self.asked, self.may_take_long) = (Instant::now(), may_take_long);
    }

    /// Whether the next request had better go on a new connection.
    pub fn is_outdated(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() >= until) || self.members.has_replaced(self.standing)
    }

    /// Fails if a connection that awaits a reply is to be taken for lost. It never blocks.
    pub fn check(&self, last_heard: Instant) -> Result<()> {
        if self.asked.max(last_heard).elapsed() < SUSPECT_AFTER {
            return Ok(());
        }
        if self.members.has_replaced(self.standing) {
            let message = "the member fell silent, and another has taken over";
            return Err(Error::new(ErrorKind::Unreachable, message));
        }
        self.members.suspect(self.standing, if self.may_take_long { SUSPECT_AFTER } else { LOOK_EVERY });
        Ok(())
    }
}
