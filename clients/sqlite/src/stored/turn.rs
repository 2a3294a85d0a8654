//! The right to write, which one connection has at a time, and the line of those who wait for it.
//!
//! Unlike a lock of Jube's, a turn is taken without a sync, so that a commit costs just one. A crash may
//! forget it, and then its holder takes it again or is fenced out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jube::{Db, Durability, KeyRange, Result, Revision, SetOptions, Txn};

use super::renewer::Renewer;
use super::{Head, Keys, failed_assertion, is_outage, new_id};

/// How long a dead writer holds up the others. Python's default busy timeout outlasts it.
const LEASE: Duration = Duration::from_secs(3);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);
/// How long a turn that was waited for is kept for SQLite to come back and take it.
const RESERVATION: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The version that was read is no longer the current one.
    Outdated,
    OtherWriters,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Without,
    Reserved,
    Held,
    /// The store could not be reached. It may still have the turn, and a commit may be on its way under it.
    Abandoned,
}

pub struct Turn {
    db: Db,
    keys: Arc<Keys>,
    /// It serves turn after turn, since a crash may forget the latest and bring back one that had ended.
    id: i64,
    state: State,
    renewer: Renewer,
}

impl Turn {
    pub fn new(db: Db, keys: Arc<Keys>) -> Result<Self> {
        Ok(Self {
            db,
            keys,
            id: new_id()? as i64,
            state: State::Without,
            renewer: Renewer::new(RENEWAL_PERIOD),
        })
    }

    pub fn is_held(&self) -> bool {
        self.state == State::Held
    }

    /// Takes the turn to build on `head`, unless something is in the way. It does not wait.
    pub fn take(&mut self, head: &Head) -> Result<Option<Obstacle>> {
        self.settle()?;
        let (mut txn, id, was_reserved) = (buffered(), self.id, self.state == State::Reserved);
        head.assert_current(&self.keys, &mut txn);
        if was_reserved {
            txn.assert_eq(&self.keys.turn, id);
        } else {
            txn.assert_absent(&self.keys.turn).assert_range(self.keys.line(), 0, Revision::ABSENT);
        }
        let Err(error) = self.db.run(txn.set_with(&self.keys.turn, id, SetOptions::new().ttl(LEASE))) else {
            self.state = State::Held;
            txn.clear().assert_eq(&self.keys.turn, id).expire(&self.keys.turn, LEASE);
            return self.renewer.repeat(&self.db, txn).map(|()| None);
        };
        match failed_assertion(&error) {
            None => Err(error),
            Some(0) => self.release().map(|()| Some(Obstacle::Outdated)),
            Some(_) if was_reserved => {
                self.state = State::Without;
                self.take(head)
            }
            Some(_) => Ok(Some(Obstacle::OtherWriters)),
        }
    }

    /// Stands in line for as long as `patience` gives more time, and tells whether the turn is now reserved
    /// for the next `take`. The line is in the order of `arrival`, which is a recent revision.
    pub fn wait(
        &mut self,
        arrival: Revision,
        mut patience: impl FnMut() -> Option<Duration>,
    ) -> Result<bool> {
        let (id, turn) = (self.id, &self.keys.turn);
        let ticket = self.keys.ticket(arrival.0, id as u64);
        let mut txn = buffered();
        txn.assert_range(KeyRange::new(self.keys.line().start(), &*ticket), 0, Revision::ABSENT);
        txn.assert_absent(turn).delete(&ticket).set_with(turn, id, SetOptions::new().ttl(RESERVATION));
        let mut renewed: Option<Instant> = None;
        while let Some(time) = patience() {
            if renewed.is_none_or(|renewed| renewed.elapsed() >= RENEWAL_PERIOD) {
                renewed = Some(Instant::now());
                self.db.run(buffered().set_with(&ticket, "", SetOptions::new().ttl(LEASE + time)))?;
            }
            match self.db.run(txn.wait(time)) {
                Err(error) if failed_assertion(&error).is_some() => {}
                Err(error) => return Err(error),
                Ok(_) => {
                    self.state = State::Reserved;
                    return Ok(true);
                }
            }
        }
        if renewed.is_some() {
            self.db.run(buffered().delete(&ticket))?;
        }
        Ok(false)
    }

    /// Adds one assertion.
    pub fn assert_held<'t>(&self, txn: &'t mut Txn) -> &'t mut Txn {
        txn.assert_eq(&self.keys.turn, if self.is_held() { self.id } else { 0 })
    }

    /// For when the store is known to have it no longer.
    pub fn note_end(&mut self) {
        self.renewer.stop();
        self.state = State::Without;
    }

    /// Lets it run out, without a word to the store before the next `settle`.
    pub fn abandon(&mut self) {
        if self.is_held() {
            self.renewer.stop();
            self.state = State::Abandoned;
        }
    }

    /// Ends an abandoned turn. A commit under it has then either happened, or never will.
    pub fn settle(&mut self) -> Result<()> {
        if self.state == State::Abandoned {
            self.delete(Durability::Durable)?;
            (self.id, self.state) = (new_id()? as i64, State::Without);
        }
        Ok(())
    }

    /// Gives up a turn that is held or reserved.
    pub fn release(&mut self) -> Result<()> {
        if !matches!(self.state, State::Held | State::Reserved) {
            return Ok(());
        }
        self.note_end();
        self.delete(Durability::Buffered).inspect_err(|error| {
            if is_outage(error) {
                self.state = State::Abandoned;
            }
        })
    }

    fn delete(&self, durability: Durability) -> Result<()> {
        let key = &self.keys.turn;
        match self.db.run(Txn::new().assert_eq(key, self.id).delete(key).durability(durability)) {
            Err(error) if failed_assertion(&error).is_none() => Err(error),
            _ => Ok(()),
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = self.release(); // It runs out by itself.
    }
}

fn buffered() -> Txn {
    let mut txn = Txn::new();
    txn.durability(Durability::Buffered);
    txn
}
