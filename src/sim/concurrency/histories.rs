//! Records what real threads see of a real store, and checks that it is strictly serializable. Revisions
//! name the order, so there is nothing to search for: replayed in that order, the model must give every
//! answer, and no transaction may come before one that ended before it began.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use fastrand::Rng;

use super::small_store;
use crate::model::{ErrorKind, KeyOp, Op, Record, Reply, Request, Revision};
use crate::sim::semantics::{Data, Evaluation, Refusal, refusal};
use crate::sim::workload::Workload;
use crate::txn::Engine;

const CLIENTS: u64 = 4;
const TRANSACTIONS: usize = 1000;

struct Call {
    request: Request<'static>,
    answer: Result<Reply, Refusal>,
    /// From the last revision that anyone had been given when it began, to the store's when it ended.
    window: RangeInclusive<Revision>,
}

#[derive(Default)]
struct History {
    calls: Vec<Call>,
    /// Each rollback's revision, and its snapshot's.
    rollbacks: BTreeMap<Revision, Revision>,
}

struct Recorder {
    engine: Arc<Engine>,
    last_given: AtomicU64,
}

impl Recorder {
    fn call(&self, request: Request<'static>, from_view: bool) -> Call {
        let (began, mut reply) = (Revision(self.last_given.load(SeqCst)), Reply::default());
        let view = from_view.then(|| self.engine.storage.open_view().unwrap());
        let answer =
            self.engine.run(&request, view, &mut reply).map(|()| reply).map_err(|error| refusal(&error));
        self.last_given.fetch_max(answer.as_ref().map_or(0, |reply| reply.revision().0), SeqCst);
        Call { request, answer, window: began..=self.engine.storage.last_revision() }
    }

    fn client(&self, seed: u64) -> Vec<Call> {
        let mut workload = Workload::contended(Rng::with_seed(seed));
        let expires = |op: &Op<_>| matches!(op, Op::Key(_, KeyOp::Expire(_)));
        let requests = std::iter::repeat_with(|| workload.request(&Data::new(), 0, false));
        let timeless = requests.filter(|request| !request.ops.iter().any(expires));
        timeless.take(TRANSACTIONS).map(|request| self.call(request, false)).collect()
    }

    /// Checkpoints, reads views and rolls back while the clients run.
    fn operator(&self, done: &AtomicBool) -> History {
        let (storage, mut history) = (&self.engine.storage, History::default());
        let mut workload = Workload::contended(Rng::with_seed(CLIENTS));
        while !done.load(SeqCst) {
            let taken = storage.create_snapshot("recent").unwrap();
            history.calls.push(self.call(workload.request(&Data::new(), 0, true), true));
            storage.checkpoint().unwrap();
            let revision = storage.rollback("recent").unwrap();
            self.last_given.fetch_max(revision.0, SeqCst);
            history.rollbacks.insert(revision, taken);
            storage.drop_snapshot("recent").unwrap();
        }
        history
    }
}

fn record() -> History {
    let (_folder, store) = small_store();
    let recorder = &Recorder { engine: store.engine().clone(), last_given: AtomicU64::new(0) };
    let done = AtomicBool::new(false);
    let history = thread::scope(|scope| {
        let operator = scope.spawn(|| recorder.operator(&done));
        let clients: Vec<_> = (0..CLIENTS).map(|seed| scope.spawn(move || recorder.client(seed))).collect();
        let calls: Vec<_> = clients.into_iter().map(|client| client.join()).collect();
        done.store(true, SeqCst);
        let mut history = operator.join().unwrap();
        history.calls.extend(calls.into_iter().flat_map(Result::unwrap));
        history
    });
    assert_eq!(store.validate().unwrap().faults, []);
    history
}

impl Call {
    /// Runs it on `data`. A result that differs is a panic.
    fn replay(&self, data: &mut Data, revision: Revision) -> (Result<(), Refusal>, bool) {
        let mut evaluation = Evaluation::new(data, 0, Default::default(), revision);
        let outcome = evaluation.run(&self.request, self.answer.as_ref().map_err(|refusal| *refusal));
        (outcome, !evaluation.undo.is_empty())
    }

    /// Whether its reply shows that it changed something.
    fn committed(&self) -> Option<Revision> {
        let reply = self.answer.as_ref().ok()?;
        let changed = |(index, op): (usize, &Op<_>)| {
            matches!(op, Op::Key(_, KeyOp::Set { .. } | KeyOp::Add(_))) || reply.count(index) > 0
        };
        self.request.ops.iter().enumerate().any(changed).then_some(reply.revision())
    }
}

fn check(history: &History) {
    let mut commits = BTreeMap::new();
    for (revision, call) in history.calls.iter().filter_map(|call| Some((call.committed()?, call))) {
        assert!(revision > *call.window.start(), "the commit {revision} comes before one that had ended");
        assert!(commits.insert(revision, call).is_none(), "the revision {revision} was issued twice");
    }
    let mut states = vec![Data::new()];
    for revision in (1..=commits.len() + history.rollbacks.len()).map(|number| Revision(number as u64)) {
        let snapshot = history.rollbacks.get(&revision);
        let mut data = states[snapshot.map_or(revision.0 - 1, |taken| taken.0) as usize].clone();
        if snapshot.is_some() {
            data.values_mut().for_each(|slot| slot.record = slot.record.map(|it| Record { revision, ..it }));
        } else {
            assert_eq!(commits[&revision].replay(&mut data, revision), (Ok(()), true));
        }
        states.push(data);
    }

    for call in history.calls.iter().filter(|call| call.committed().is_none()) {
        let replay_at =
            |revision: u64| call.replay(&mut states[revision as usize].clone(), Revision(u64::MAX));
        match &call.answer {
            Ok(reply) => {
                assert!(call.window.contains(&reply.revision()), "a read at {} is stale", reply.revision());
                assert_eq!(replay_at(reply.revision().0), (Ok(()), false));
            }
            Err(refusal) => {
                let mut window = call.window.start().0..=call.window.end().0;
                assert!(window.any(|at| replay_at(at).0 == Err(*refusal)), "nothing explains {refusal:?}");
            }
        }
    }
}

#[test]
fn concurrent_transactions_are_strictly_serializable() {
    let mut history = record();
    check(&history);
    assert!(history.calls.iter().any(|call| matches!(call.answer, Err((_, ErrorKind::AssertFailed)))));

    // The check can fail: here a read seems to have begun after a later commit had ended.
    let read =
        history.calls.iter_mut().find(|call| call.answer.is_ok() && call.committed().is_none()).unwrap();
    let later = Revision(read.answer.as_ref().unwrap().revision().0 + 1);
    read.window = later..=later;
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&history))).is_err());
}
