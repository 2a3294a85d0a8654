//! A network that loses, delays, doubles and reorders envelopes, and that can be cut one way at a time.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::format::MemberId;
use crate::sim::workload::pick;

#[derive(Clone)]
pub struct Packet {
    pub from: MemberId,
    /// A machine, and which of its starts. No connection outlives its process.
    pub to: (usize, u64),
    pub bytes: Vec<u8>,
}

pub struct Network {
    rng: Rng,
    /// By the time of arrival, and then of sending.
    in_flight: BTreeMap<(u64, u64), Packet>,
    sent: u64,
    /// From one machine to another.
    pub cuts: BTreeSet<(usize, usize)>,
    pub unruly_percent: u8,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            in_flight: BTreeMap::new(),
            sent: 0,
            cuts: BTreeSet::new(),
            unruly_percent: 0,
        }
    }

    pub fn send(&mut self, now_ms: u64, from_machine: usize, packet: Packet) {
        let mut happens = || self.rng.u8(..100) < self.unruly_percent;
        let (is_lost, is_doubled, is_late) = (happens(), happens(), happens());
        if is_lost || self.cuts.contains(&(from_machine, packet.to.0)) {
            return;
        }
        for packet in std::iter::repeat_n(packet, 1 + usize::from(is_doubled)) {
            let most_ms = if is_late { pick(&mut self.rng, &[50, 300, 3000]) } else { 0 };
            self.sent += 1;
            self.in_flight.insert((now_ms + self.rng.u64(..=most_ms), self.sent), packet);
        }
    }

    pub fn next_arrival(&mut self, now_ms: u64) -> Option<Packet> {
        self.in_flight.first_entry().filter(|first| first.key().0 <= now_ms).map(|first| first.remove())
    }
}
