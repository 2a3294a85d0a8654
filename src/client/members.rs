//! A list of addresses, and the search among them for the leader. What one call finds out, all share.
//!
//! The choice bears only on speed: any member relays to the leader, and none answers out of turn.

use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::connection::{Connection, is_passing};
use super::endpoint::Endpoint;
use super::lookout::Lookout;
use super::owner::Owner;
use super::standing::Standing;
use crate::model::{Error, ErrorKind, Result};
use crate::sync::Unpoisoned;

/// What one address gets for connecting and greeting. While none answers in that time, it doubles.
const FIRST_SHARE: Duration = Duration::from_secs(1);
const LONGEST_SHARE: Duration = Duration::from_secs(8);
/// What an address gets once a leader has answered, only to show that there is a later one.
const SECOND_OPINION: Duration = Duration::from_millis(250);
/// How long a connection through a follower is used before the leader is sought again.
const SHORTEST_DETOUR: Duration = Duration::from_secs(2);
const LONGEST_DETOUR: Duration = Duration::from_secs(60);

pub struct Members {
    endpoints: Vec<Endpoint>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// Where new connections go first.
    chosen: Option<Standing>,
    has_met_cluster: bool,
    /// Since when only followers have been found.
    detour_began: Option<Instant>,
    /// The process in which a probe is under way. A forked child lacks its thread.
    prober: Option<Owner>,
    last_probe: Option<Instant>,
}

/// What came of greeting some of the addresses.
#[derive(Default)]
struct Round {
    best: Option<(Standing, Connection)>,
    failures: Vec<Error>,
    /// An address used up its time, so it might have answered in more.
    cut_short: bool,
}

impl Members {
    pub fn new(endpoints: Vec<Endpoint>) -> Self {
        Self { endpoints, known: Mutex::default() }
    }

    /// Connects to the leader or, if none answers, to another member.
    pub fn dial(self: &Arc<Self>, deadline: Instant) -> Result<Connection> {
        let (count, mut share) = (self.endpoints.len(), FIRST_SHARE);
        loop {
            let chosen = self.known().chosen;
            let fair_share = deadline.saturating_duration_since(Instant::now()) / count as u32;
            let first = chosen.map_or(0, |chosen| chosen.place);
            let round = self.greet(first..first + count, share.min(fair_share), chosen);
            if let Some((standing, mut connection)) = round.best {
                let until = self.choose(standing);
                connection.lookout = Some(Box::new(Lookout::new(Arc::clone(self), standing, until)));
                return Ok(connection);
            }
            let failure = all_failed(&round.failures);
            if !(round.cut_short && is_passing(&failure) && share < fair_share) {
                return Err(failure);
            }
            share = LONGEST_SHARE.min(2 * share);
        }
    }

    pub fn has_replaced(&self, standing: Standing) -> bool {
        self.known().chosen.is_some_and(|chosen| chosen.replaces(standing))
    }

    /// Starts a probe, unless one is under way or ended less than `pause` ago. It has a thread of its
    /// own, so that a dead address delays no reply.
    pub fn suspect(self: &Arc<Self>, silent: Standing, pause: Duration) {
        let mut known = self.known();
        if known.prober.is_some_and(Owner::is_this_process)
            || known.last_probe.is_some_and(|ended| ended.elapsed() < pause)
        {
            return;
        }
        known.prober = Some(Owner::this_process());
        drop(known);
        let members = Arc::clone(self);
        let probe = move || {
            if let Some(successor) = members.successor_of(silent) {
                members.choose(successor);
            }
            members.end_probe();
        };
        if thread::Builder::new().name("jube-probe".into()).spawn(probe).is_err() {
            self.end_probe();
        }
    }

    fn end_probe(&self) {
        let mut known = self.known();
        (known.prober, known.last_probe) = (None, Some(Instant::now()));
    }

    fn successor_of(&self, silent: Standing) -> Option<Standing> {
        let others = silent.place + 1..silent.place + self.endpoints.len();
        let (best, _) = self.greet(others, FIRST_SHARE, None).best?;
        // The new leader may be off the list. But a follower is better only than a member that is gone.
        let is_gone = || self.endpoints[silent.place].dial(Instant::now() + FIRST_SHARE).is_err();
        (best.replaces(silent) && (best.leads() || is_gone())).then_some(best)
    }

    /// Greets the addresses at `places`, which wrap around, until the best is beyond doubt.
    fn greet(&self, places: impl Iterator<Item = usize>, share: Duration, chosen: Option<Standing>) -> Round {
        let (count, mut round) = (self.endpoints.len(), Round::default());
        let (mut answers, mut latest_term) = (0, 0);
        for place in places.map(|place| place % count) {
            let leader = round.best.as_ref().map(|(best, _)| *best).filter(|best| best.leads());
            // A later leader would have had the vote of one in any majority.
            if leader.is_some_and(|leader| leader.term == latest_term && 2 * answers > count) {
                break;
            }
            let deadline = Instant::now() + if leader.is_some() { share.min(SECOND_OPINION) } else { share };
            let endpoint = &self.endpoints[place];
            let connection = match endpoint.dial(deadline).and_then(|connection| self.vet(connection)) {
                Ok(connection) => connection,
                Err(failure) => {
                    round.cut_short |= Instant::now() >= deadline;
                    round.failures.push(failure.about(&endpoint.address));
                    continue;
                }
            };
            let standing = Standing { place, role: connection.role, term: connection.term };
            (answers, latest_term) = (answers + 1, latest_term.max(standing.term));
            if round.best.as_ref().is_none_or(|(best, _)| standing.rank() > best.rank()) {
                round.best = Some((standing, connection));
            }
            if Some(standing) == chosen && standing.leads() {
                break;
            }
        }
        round
    }

    /// A server in no cluster may be a member that has lost its file. What it acknowledged, the cluster would not have.
    fn vet(&self, connection: Connection) -> Result<Connection> {
        let mut known = self.known();
        known.has_met_cluster |= connection.role.is_some();
        if known.has_met_cluster && connection.role.is_none() {
            return Err(Error::new(ErrorKind::Unreachable, "it is not a member of the cluster"));
        }
        Ok(connection)
    }

    /// Gives until when a connection to a follower should be used. That grows while the leader stays
    /// out of reach, since each search may then cost a second.
    fn choose(&self, standing: Standing) -> Option<Instant> {
        let (mut known, now) = (self.known(), Instant::now());
        known.chosen = Some(standing);
        known.detour_began = standing.relays().then(|| known.detour_began.unwrap_or(now));
        known.detour_began.map(|began| now + (now - began).clamp(SHORTEST_DETOUR, LONGEST_DETOUR))
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unpoisoned()
    }
}

/// A refused token is final, as all members have the same. Otherwise one address that may recover is enough
/// to try again.
fn all_failed(failures: &[Error]) -> Error {
    let refused = failures.iter().find(|failure| failure.kind() == ErrorKind::Unauthorized);
    let telling = refused.or(failures.iter().find(|failure| is_passing(failure))).or(failures.first());
    let causes: Vec<_> = failures.iter().map(|failure| format!("[{failure}]")).collect();
    let message = format!("every address failed: {}", causes.join(" "));
    Error::new(telling.map_or(ErrorKind::Unreachable, Error::kind), message)
}
