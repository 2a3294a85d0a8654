//! Clients that keep a cluster busy and check its promises. Any error that one of them sees fails the test.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use jube::{Change, Client, Error, KeyRange, Txn, WatchEvent};

use super::{HOUR, int, wait_until};

const ACCOUNTS: usize = 5;
const BALANCE: i64 = 100;
/// Between a worker's steps, to leave the machine to the servers.
const BREATH: Duration = Duration::from_millis(5);
const SHORT_WAIT: Duration = Duration::from_millis(200);

/// Gives whether it got anything done.
type Step = fn(&Client, &Tally) -> bool;

pub struct Load {
    db: Client,
    tally: Arc<Tally>,
    /// Each with the count of its steps.
    workers: Vec<(&'static str, Arc<AtomicU64>, JoinHandle<()>)>,
}

#[derive(Default)]
struct Tally {
    is_stopping: AtomicBool,
    counted: AtomicI64,
    watched: AtomicI64,
    jobs_put: AtomicI64,
    jobs_done: AtomicI64,
    is_locked: AtomicBool,
    fence: AtomicU64,
}

impl Load {
    /// Each worker has a client of its own. Returns once all are at work.
    pub fn start(connect: impl Fn() -> Client) -> Self {
        let mut load = Self { db: connect(), tally: Arc::default(), workers: Vec::new() };
        (0..ACCOUNTS).for_each(|account| _ = load.db.set(format!("account/{account}"), BALANCE).unwrap());
        let mut watch = connect().watch(KeyRange::prefix("count"), None).unwrap();
        load.spawn("watcher", connect(), move |_, tally| {
            while let Some(event) = watch.next_timeout(BREATH).unwrap() {
                let WatchEvent::Commit(commit) = event else { continue };
                let [Change::Set(_, record)] = &commit.changes[..] else { panic!("{commit:?}") };
                assert_eq!(record.value.as_int(), Some(tally.watched.fetch_add(1, SeqCst) + 1));
                return true;
            }
            false
        });
        let steps: [(_, Step); 9] = [
            ("counter", count),
            ("reader", read),
            ("teller", transfer),
            ("second teller", transfer),
            ("auditor", audit),
            ("locker", lock),
            ("second locker", lock),
            ("producer", produce),
            ("consumer", consume),
        ];
        steps.into_iter().for_each(|(name, step)| load.spawn(name, connect(), step));
        load.await_progress();
        load
    }

    fn spawn(
        &mut self,
        name: &'static str,
        db: Client,
        mut step: impl FnMut(&Client, &Tally) -> bool + Send + 'static,
    ) {
        let (tally, steps) = (self.tally.clone(), Arc::<AtomicU64>::default());
        let own = steps.clone();
        let work = move || {
            while !tally.is_stopping.load(SeqCst) {
                own.fetch_add(step(&db, &tally).into(), SeqCst);
                if name != "watcher" {
                    thread::sleep(BREATH);
                }
            }
        };
        self.workers.push((name, steps, thread::Builder::new().name(name.into()).spawn(work).unwrap()));
    }

    /// Waits until each worker has begun and ended further steps.
    #[track_caller]
    pub fn await_progress(&self) {
        let before: Vec<_> = self.workers.iter().map(|(_, steps, _)| steps.load(SeqCst)).collect();
        for ((name, steps, _), before) in self.workers.iter().zip(before) {
            wait_until(name, || self.is_sound() && steps.load(SeqCst) > before + 2);
        }
    }

    fn is_sound(&self) -> bool {
        self.workers.iter().for_each(|(name, _, thread)| assert!(!thread.is_finished(), "the {name} failed"));
        true
    }

    /// Stops the workers, and checks that the store holds exactly what they were told it does.
    #[track_caller]
    pub fn finish(mut self) {
        self.await_progress();
        let (db, tally) = (self.db.clone(), self.tally.clone());
        let counted = tally.counted.load(SeqCst);
        wait_until("the watch", || self.is_sound() && tally.watched.load(SeqCst) >= counted);
        tally.is_stopping.store(true, SeqCst);
        self.workers.drain(..).for_each(|(_, _, thread)| thread.join().unwrap());
        while consume(&db, &tally) {}
        assert_eq!(int(&db, "count"), Some(tally.counted.load(SeqCst)));
        assert_eq!(tally.jobs_done.load(SeqCst), tally.jobs_put.load(SeqCst));
        assert_eq!(db.queue("jobs").counts().unwrap(), Default::default());
        audit(&db, &tally);
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.tally.is_stopping.store(true, SeqCst);
    }
}

/// A write that was lost or ran twice would show in the next sum.
fn count(db: &Client, tally: &Tally) -> bool {
    assert_eq!(db.add("count", 1).unwrap(), tally.counted.load(SeqCst) + 1);
    tally.counted.fetch_add(1, SeqCst);
    true
}

fn read(db: &Client, tally: &Tally) -> bool {
    let acknowledged = tally.counted.load(SeqCst);
    assert!(int(db, "count").unwrap_or(0) >= acknowledged, "a stale read");
    true
}

fn transfer(db: &Client, _: &Tally) -> bool {
    let [from, to] = [(); 2].map(|()| format!("account/{}", fastrand::usize(..ACCOUNTS)));
    db.transact(|txn| {
        for (account, change) in [(&from, -7), (&to, 7)] {
            let balance = txn.get(account)?.unwrap().as_int().unwrap();
            txn.set(account, balance + change)?;
        }
        Ok::<_, Error>(())
    })
    .unwrap();
    true
}

fn audit(db: &Client, _: &Tally) -> bool {
    let balances = db.scan(KeyRange::prefix("account/")).map(|row| row.unwrap().1.value.as_int().unwrap());
    assert_eq!(balances.sum::<i64>(), ACCOUNTS as i64 * BALANCE);
    true
}

fn lock(db: &Client, tally: &Tally) -> bool {
    let mut lock = db.lock("door", HOUR);
    if !lock.acquire(SHORT_WAIT).unwrap() {
        return false;
    }
    assert!(!tally.is_locked.swap(true, SeqCst), "two hold the lock");
    let fence = lock.fence().unwrap();
    assert!(tally.fence.swap(fence, SeqCst) < fence, "a fence did not rise");
    db.run(Txn::new().assert_held(&lock).add("guarded", 1)).unwrap();
    tally.is_locked.store(false, SeqCst);
    lock.release().unwrap();
    true
}

fn produce(db: &Client, tally: &Tally) -> bool {
    db.queue("jobs").put(tally.jobs_put.load(SeqCst)).unwrap();
    tally.jobs_put.fetch_add(1, SeqCst);
    true
}

/// With one producer and one consumer, the jobs come in order.
fn consume(db: &Client, tally: &Tally) -> bool {
    let jobs = db.queue("jobs").take_many(4, HOUR, SHORT_WAIT).unwrap();
    for job in &jobs {
        let done = tally.jobs_done.fetch_add(1, SeqCst);
        assert_eq!((job.value().as_int(), job.attempts()), (Some(done), 1));
        assert_eq!(job.done_with(Txn::new().add("effects", 1)).unwrap().sum(0), done + 1);
    }
    !jobs.is_empty()
}
