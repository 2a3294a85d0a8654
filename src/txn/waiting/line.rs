//! The waiters for one key or range, and whose turn it is.
//!
//! Waiters with the same condition form a class: if its first fails, so would the others. After a change
//! the first of each class has a turn, one at a time and in order of arrival. So a change that satisfies
//! one of 10,000 waiters runs two of them.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::task::Waker;

/// When a wait began, in microseconds of uptime, and a number that no other has.
pub type Place = (i64, u64);

#[derive(Default)]
pub struct Line {
    classes: HashMap<u64, BTreeSet<Place>>,
    wakers: HashMap<Place, Waker>,
    /// The first of each class.
    firsts: BTreeSet<Place>,
    turn: Option<Place>,
    /// There was a change that some who have had their turn did not see.
    again: bool,
}

impl Line {
    pub fn is_empty(&self) -> bool {
        self.classes.is_empty()
    }

    /// Whether some waiter has yet to see the last change.
    pub fn is_moving(&self) -> bool {
        self.turn.is_some()
    }

    pub fn is_turn_of(&self, place: Place) -> bool {
        self.turn == Some(place)
    }

    pub fn is_first_of_class(&self, place: Place) -> bool {
        self.firsts.contains(&place)
    }

    pub fn join(&mut self, place: Place, class: u64, waker: Waker) {
        let members = self.classes.entry(class).or_default();
        if members.first().is_none_or(|first| place < *first) {
            if let Some(overtaken) = members.first() {
                self.firsts.remove(overtaken);
            }
            self.firsts.insert(place);
        }
        members.insert(place);
        self.wakers.insert(place, waker);
    }

    pub fn leave(&mut self, place: Place, class: u64) {
        self.wakers.remove(&place);
        let Some(members) = self.classes.get_mut(&class) else { return };
        members.remove(&place);
        let next = members.first().copied();
        if next.is_none() {
            self.classes.remove(&class);
        }
        let was_first = self.firsts.remove(&place);
        // The next has to run: it may succeed too, and if not it must learn of any deadline to wake at.
        let promoted = next.filter(|_| was_first);
        self.firsts.extend(promoted);
        if self.is_turn_of(place) {
            self.pass_turn(place);
        } else if promoted.is_some() {
            self.stir();
        }
    }

    /// Notes a change.
    pub fn stir(&mut self) {
        match self.turn {
            Some(_) => self.again = true,
            None => self.give_turn(self.firsts.first().copied()),
        }
    }

    /// Notes that a waiter has failed, having seen every change so far.
    pub fn stay(&mut self, place: Place) {
        if self.is_turn_of(place) {
            self.again &= self.firsts.first() != Some(&place);
            self.pass_turn(place);
        }
    }

    /// A round is finished before the next begins, or a busy key would starve the later classes.
    fn pass_turn(&mut self, from: Place) {
        let mut next = self.firsts.range((Excluded(from), Unbounded)).next();
        if next.is_none() && std::mem::take(&mut self.again) {
            next = self.firsts.first();
        }
        self.give_turn(next.copied());
    }

    fn give_turn(&mut self, place: Option<Place>) {
        self.turn = place;
        place.into_iter().for_each(|place| self.wakers[&place].wake_by_ref());
    }
}
