//! The machines, the network and the clients of one run, and a moment of their time. It does for each member what
//! the server would: delivers its messages, steps it and its upkeep, fetches its copies, and opens it again.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::clients::{Clients, read_all, values_of};
use super::ledger::Ledger;
use super::machine::{Copying, Machine, Process, addr_of};
use super::network::{Network, Packet};
use crate::admin::validate_disk;
use crate::cluster::copy::{Sink, Source};
use crate::cluster::setup::found;
use crate::cluster::{Ending, Envelope, Member, MemberUpkeep, Recollection, State};
use crate::format::{Front, Header, MemberId};
use crate::model::{Error, ErrorKind, Options};
use crate::sim::disk::SimDisk;
use crate::sim::workload::{options, pick, tiny_file};
use crate::sim::world::trace;
use crate::storage::{Intent, Storage, create};

pub const MACHINES: usize = 5;
pub const CLUSTER: u64 = 7;
/// Far more than a member needs to come to rest.
const MOST_STEPS: usize = 200;

#[derive(Clone, Copy)]
pub struct Script {
    pub seed: u64,
    pub traced: bool,
}

pub struct World {
    pub script: Script,
    pub rng: Rng,
    pub now_ms: u64,
    pub header: Header,
    pub machines: Vec<Machine>,
    pub network: Network,
    pub clients: Clients,
    pub ledger: Ledger,
    /// The one machine whose file may lack something that it had. It is whole again once it has confirmed this index.
    pub harmed: Option<(usize, u64)>,
    /// A page was damaged, so a copy may be.
    pub has_had_damage: bool,
    /// Who led each term.
    pub leaders: BTreeMap<u64, MemberId>,
    pub sends_percent: u8,
}

impl World {
    /// A cluster of one.
    pub fn new(script: Script) -> Self {
        let mut rng = Rng::with_seed(script.seed);
        let (is_roomy, uses_snapshots) = (rng.bool(), rng.u8(..4) == 0);
        let header = tiny_file(&mut rng, is_roomy);
        let page = header.page_size;
        let sizes = pick(&mut rng, &[[20, 20, 200], [20, 200, 3000], [200, 2000, 5000], [5000; 3]]);
        let machines = (0..MACHINES).map(|_| {
            // A reply has room for all keys.
            let (memory_limit, retry_window) =
                (pick(&mut rng, &[4 << 20, 8 << 20]), Options::default().retry_window);
            Machine::new(Options { memory_limit, retry_window, ..options(&mut rng, &header, uses_snapshots) })
        });
        let mut machines: Vec<_> = machines.collect();
        machines
            .iter()
            .for_each(|machine| machine.clock.jump(pick(&mut rng, &[0, 0, 30, -400, 5000, -3_600_000])));

        let (first, disk) = (&mut machines[0], Arc::new(SimDisk::new(rng.u64(..), page)));
        create(disk.clone(), header).unwrap();
        let storage = Storage::open(disk.clone(), first.clock.clone(), first.options.clone()).unwrap();
        found(&storage, CLUSTER, &addr_of(0)).and_then(|()| storage.close()).unwrap();
        let member = Front::read(storage.device()).unwrap().superblock.member.unwrap();
        first.file = Some((member.id, disk));
        Self {
            network: Network::new(rng.u64(..)),
            clients: Clients::new(rng.u64(..), sizes),
            ledger: Ledger::new(State::decode(&member.applied.state).unwrap()),
            sends_percent: pick(&mut rng, &[5, 30, 90]),
            script,
            rng,
            now_ms: 0,
            header,
            machines,
            harmed: None,
            has_had_damage: false,
            leaders: BTreeMap::new(),
        }
    }

    /// The machines that serve clients now, the latest leader last.
    pub fn serving(&self) -> Vec<usize> {
        let mut serving: Vec<_> =
            (0..MACHINES).filter(|&at| self.is_awake(at) && self.machines[at].leads().is_some()).collect();
        serving.sort_by_key(|&at| self.machines[at].leads());
        serving
    }

    pub fn is_awake(&self, at: usize) -> bool {
        self.now_ms >= self.machines[at].asleep_until_ms
    }

    pub fn pass_a_moment(&mut self) {
        let ms = pick(&mut self.rng, &[0, 1, 5, 20, 40, 60]);
        self.now_ms += ms;
        self.machines.iter().for_each(|machine| machine.clock.advance(ms));
        for _ in 0..MACHINES + 2 {
            while let Some(Packet { from, to: (at, starts), bytes }) = self.network.next_arrival(self.now_ms)
            {
                if self.machines[at].starts == starts && self.machines[at].process.is_some() {
                    self.machines[at].inbox.push_back((from, bytes));
                }
            }
            let at = self.rng.usize(..MACHINES);
            if self.is_awake(at) && self.machines[at].file.is_some() {
                self.work(at);
            }
        }
    }

    fn work(&mut self, at: usize) {
        if self.machines[at].process.is_none() {
            self.machines[at].disk().platter().boot();
            self.machines[at].starts += 1;
            return self.open(at, Recollection::default(), 0);
        }
        // A leader that has been paused takes requests before it has heard that it leads no more.
        while self.machines[at].leads().is_some() && self.rng.u8(..100) < self.sends_percent.min(70) {
            let engine = self.machines[at].member().unwrap().engine().clone();
            self.clients.send(&engine, &mut self.ledger, self.now_ms);
        }
        let outcome = self.step(at).and_then(|()| match self.rng.u8(..20) {
            0..8 => self.keep_up(at),
            8 if self.rng.u8(..8) == 0 => self.checkpoint_in_steps(at),
            9..15 => self.copy(at),
            15 => {
                self.compare(at);
                Ok(())
            }
            _ => Ok(()),
        });
        match outcome {
            Ok(()) if self.machines[at].disk().platter().down => self.stop(at),
            Ok(()) => {}
            Err(ending) => self.end(at, ending),
        }
    }

    fn step(&mut self, at: usize) -> Result<(), Ending> {
        let Self { machines, network, now_ms, .. } = self;
        let places: Vec<_> = machines.iter().map(|machine| (machine.id(), machine.starts)).collect();
        let Machine { process: Some(Process { member, .. }), inbox, .. } = &mut machines[at] else {
            return Ok(());
        };
        // The server closes the link of one that was removed, and refuses its next greeting.
        let turned_away: Vec<_> =
            inbox.iter().map(|(from, _)| *from).filter(|&from| member.state().has_removed(from)).collect();
        inbox
            .drain(..)
            .try_for_each(|(from, bytes)| member.receive(from, Envelope::decode(&bytes).unwrap()))?;
        let from = member.id();
        let mut send = |to, bytes: &[u8]| {
            if let Some(place) = places.iter().position(|(id, _)| *id == Some(to)) {
                network.send(*now_ms, at, Packet { from, to: (place, places[place].1), bytes: bytes.into() });
            }
        };
        let mut steps = 0;
        while member.step(&mut send)?.is_zero() {
            steps += 1;
            assert!(steps < MOST_STEPS, "a member never comes to rest");
        }
        self.observe(at);
        for other in
            (0..MACHINES).filter(|&other| places[other].0.is_some_and(|id| turned_away.contains(&id)))
        {
            self.wipe(other);
        }
        Ok(())
    }

    /// Holds what it has confirmed against the ledger, and lets it answer clients.
    fn observe(&mut self, at: usize) {
        let leads = self.machines[at].leads();
        let Some(Process { member, checked, .. }) = &mut self.machines[at].process else { return };
        let (replica, known) = (member.replica(), self.ledger.last_index());
        *checked = replica.entries().start().index.max(known.min(*checked));
        while *checked < replica.confirmed().applied.index {
            let Some(group) = replica.read(*checked + 1).filter(|_| *checked <= self.ledger.last_index())
            else {
                return;
            };
            self.ledger.confirm(&group);
            *checked += 1;
        }
        let is_whole = |&mut (harmed, index): &mut _| {
            harmed == at && *checked >= index && !replica.membership().ballot.in_doubt
        };
        self.harmed.take_if(is_whole);
        if let Some(term) = leads.filter(|_| *checked <= self.ledger.last_index()) {
            assert_eq!(
                *self.leaders.entry(term).or_insert(member.id()),
                member.id(),
                "term {term} has two leaders"
            );
            if member.engine().stopped().is_none() {
                self.clients.hear(member.engine(), &self.ledger);
            }
        }
    }

    /// Whether it holds all that the ledger has, and no more.
    pub fn is_current(&self, at: usize) -> bool {
        self.machines[at].member().is_some_and(|member| {
            let (replica, version) = (member.replica(), member.engine().storage.version());
            [replica.last().index, replica.confirmed().applied.index] == [self.ledger.last_index(); 2]
                && member.state().command.as_ref().is_none_or(|command| command.is_done(&version))
        })
    }

    /// Members agree: one that has nothing under way holds just what the ledger says, in its snapshots too.
    pub fn compare(&mut self, at: usize) {
        let Some(member) = self.machines[at].member().filter(|_| self.is_current(at)) else { return };
        let (engine, ledger) = (member.engine(), &self.ledger);
        if self.machines[at].leads().is_some()
            && engine.storage.last_revision() > member.replica().confirmed().end.revision
        {
            return;
        }
        let names = Vec::from_iter(engine.storage.version().snapshots.iter().map(|(name, _)| name.clone()));
        assert_eq!(names, Vec::from_iter(ledger.snapshots.keys().cloned()), "the snapshots of machine {at}");
        let live = ledger.data_at(ledger.last_index());
        for (name, data) in
            ledger.snapshots.iter().map(|(name, data)| (Some(&name[..]), data)).chain([(None, &live)])
        {
            let held = read_all(engine, name);
            assert!(
                held.as_ref().is_none_or(|held| *held == values_of(data)),
                "machine {at} holds {held:?} in {name:?}, not {data:?}"
            );
        }
    }

    fn keep_up(&mut self, at: usize) -> Result<(), Ending> {
        let Some(Process { member, upkeep, .. }) = &mut self.machines[at].process else { return Ok(()) };
        let engine = member.engine().clone();
        Ok(upkeep.step(&engine, |request| member.ask(request)).map(drop)?)
    }

    /// The member goes on between the steps, as it does beside the upkeep's thread.
    fn checkpoint_in_steps(&mut self, at: usize) -> Result<(), Ending> {
        let Some(engine) = self.machines[at].member().map(|member| member.engine().clone()) else {
            return Ok(());
        };
        if self.rng.bool() {
            engine.storage.expect_scattered_changes();
        }
        let mut turn = engine.storage.checkpointer()?;
        let mut goes_on = turn
            .begin(pick(&mut self.rng, &[Intent::Routine, Intent::Complete, Intent::Pause]))
            .map(|()| true);
        while goes_on == Ok(true) {
            while let Some(packet) = self.network.next_arrival(self.now_ms) {
                let machine = &mut self.machines[packet.to.0];
                machine.inbox.extend((machine.starts == packet.to.1).then_some((packet.from, packet.bytes)));
            }
            self.step(at)?;
            goes_on = turn.step();
        }
        match goes_on {
            Err(error) if error.kind() == ErrorKind::Full => {
                panic!("a checkpoint of machine {at} does not fit")
            }
            Err(error) if error.kind() != ErrorKind::Busy => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn copy(&mut self, at: usize) -> Result<(), Ending> {
        let wanted = self.machines[at].member().and_then(Member::copy_from);
        let source = self.machines.iter().position(|machine| wanted.is_some() && machine.id() == wanted);
        let is_in_reach =
            source.is_some_and(|from| self.is_awake(from) && !self.network.cuts.contains(&(from, at)));
        let source = source.and_then(|from| Some(self.machines[from].member()?.engine().clone()));
        let Some(Process { copy, .. }) = &mut self.machines[at].process else { return Ok(()) };
        if let (None, Some(from)) = (&copy, source) {
            let disk = Arc::new(SimDisk::new(self.rng.u64(..), self.header.page_size));
            *copy =
                Some(Copying { from, source: Some(Source::default()), sink: Sink::new(disk.clone()), disk });
        }
        let Some(Copying { from, source, sink, disk }) = copy else { return Ok(()) };
        if let Some(sending) = source {
            match is_in_reach
                .then(|| sending.next(&from.storage, pick(&mut self.rng, &[1, 1 << 16, 1 << 20])))
            {
                Some(Ok(pages)) if pages.ends_copy => *source = None,
                Some(Ok(pages)) => sink.take(&pages).unwrap(),
                Some(Err(error))
                    if error.kind() == ErrorKind::Busy
                        && from.stopped().is_none()
                        && self.rng.u8(..20) > 0 => {}
                failure => {
                    *copy = None;
                    trace!(
                        self,
                        "{}: the copy for machine {at} ends: {:?}",
                        self.now_ms,
                        failure.map(Result::err)
                    );
                }
            }
            return Ok(());
        }
        let faults = validate_disk(disk.clone(), &mut |_, _| ()).unwrap().faults;
        assert!(faults.is_empty() || self.has_had_damage, "{faults:?}");
        self.install(at, faults.is_empty());
        Ok(())
    }

    fn install(&mut self, at: usize, is_sound: bool) {
        let process = self.machines[at].process.as_mut().unwrap();
        let applied = &process.copy.as_ref().unwrap().sink.membership().unwrap().applied;
        let Some(is_wanted) = process.member.wants_copy(applied) else { return };
        let Copying { sink, disk, .. } = process.copy.take().unwrap();
        trace!(self, "{}: machine {at} has a copy; wanted: {is_wanted}, sound: {is_sound}", self.now_ms);
        if is_wanted && is_sound {
            let process = self.machines[at].process.as_ref().unwrap();
            let own = process.member.replica().membership().clone();
            let size = process.member.engine().storage.version().superblock.file_bytes();
            let recollection = self.abandon(at);
            sink.finish(&own).unwrap();
            self.machines[at].file = Some((own.id, disk));
            self.open(at, recollection, size);
        }
    }

    fn open(&mut self, at: usize, recollection: Recollection, least_size: u64) {
        let (machine, seed) = (&mut self.machines[at], self.rng.u64(..));
        match Member::open(
            machine.disk().clone(),
            machine.clock.clone(),
            machine.options.clone(),
            recollection,
            seed,
        ) {
            Ok(member) => {
                trace!(
                    self,
                    "{}: machine {at} opens with {:?} {:?}",
                    self.now_ms,
                    member.replica().last(),
                    member.replica().membership().ballot
                );
                machine.process =
                    Some(Process { member, upkeep: MemberUpkeep::new(least_size), copy: None, checked: 0 });
            }
            Err(error) => self.fail(at, &error),
        }
    }

    fn end(&mut self, at: usize, ending: Ending) {
        trace!(self, "{}: machine {at} ends: {ending:?}", self.now_ms);
        self.observe(at);
        match ending {
            Ending::Reopen => {
                let recollection = self.abandon(at);
                self.open(at, recollection, 0);
            }
            Ending::Removed => self.wipe(at),
            Ending::Failed(error) => self.fail(at, &error),
        }
    }

    /// Every failure must have a cause on its disk.
    fn fail(&mut self, at: usize, error: &Error) {
        let platter = self.machines[at].disk().platter();
        let (has_failed, is_damaged) = (platter.failed || platter.down, !platter.damaged.is_empty());
        drop(platter);
        if has_failed {
            return self.stop(at);
        }
        let is_retired = self.machines[at].id().is_none_or(|id| self.ledger.cluster.member(id).is_none());
        assert!(
            error.kind() == ErrorKind::Corrupt && (is_damaged || is_retired),
            "machine {at} has failed: {error:?}"
        );
        self.wipe(at);
    }

    fn abandon(&mut self, at: usize) -> Recollection {
        let Some(process) = self.machines[at].process.take() else { return Recollection::default() };
        self.clients.lose(process.member.engine());
        process.member.abandon()
    }

    /// Its process is gone, and starts again after a while.
    pub fn stop(&mut self, at: usize) {
        self.abandon(at);
        self.machines[at].inbox.clear();
        self.machines[at].asleep_until_ms = self.now_ms + pick(&mut self.rng, &[0, 100, 1500, 4000]);
    }

    /// It loses its file.
    pub fn wipe(&mut self, at: usize) {
        trace!(self, "{}: machine {at} loses its file", self.now_ms);
        self.stop(at);
        self.machines[at].file = None;
        // A voter that is lost counts as harmed until it has been replaced.
        self.harmed
            .iter_mut()
            .filter(|(harmed, _)| *harmed == at)
            .for_each(|(_, index)| *index = self.ledger.last_index());
    }
}
