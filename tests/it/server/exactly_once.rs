//! Workers and the server are killed at random, and every job has its effect exactly once.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use jube::{Client, ErrorKind, KeyRange, Txn, Value};
use nix::sys::signal::Signal;

use crate::support::server::{PATIENCE, Server, eventually, signal_child};

const JOBS_PER_ROUND: i64 = 25;
const ROUNDS: i64 = 24;
const LEASE: Duration = Duration::from_millis(100);
const SERVER_VARIABLE: &str = "JUBE_TEST_WORKER_OF";

/// This test program again, running only `work`.
struct Worker(Child);

impl Worker {
    fn start(server: &Server) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["--exact", "server::exactly_once::work", "--ignored"])
            .env(SERVER_VARIABLE, server.addr());
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }

    fn signal(&self, signal: Signal) {
        signal_child(self.0.id(), signal);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Each job of "first" gives rise to one of "second".
#[test]
#[ignore = "the test below runs it, as a process to kill"]
fn work() {
    let Ok(addr) = env::var(SERVER_VARIABLE) else { return };
    let (db, began) = (eventually("the server", || Client::connect(&addr).ok()), Instant::now());
    let work_on = |name: &str, next: Option<&str>| {
        while began.elapsed() < 2 * PATIENCE {
            for job in db.queue(name).take_many(2, LEASE, PATIENCE).unwrap() {
                thread::sleep(Duration::from_millis(1));
                let mut effect = Txn::new();
                effect.add(format!("effect/{name}/{}", job.value().as_int().unwrap()), 1).add("total", 1);
                if let Some(next) = next {
                    effect.enqueue(next, job.value());
                }
                if let Err(error) = job.done_with(&effect) {
                    assert_eq!(error.kind(), ErrorKind::LeaseLost, "{error}");
                }
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| work_on("first", Some("second")));
        work_on("second", None);
    });
}

#[test]
fn every_effect_is_there_exactly_once() {
    let (mut rng, mut server) = (fastrand::Rng::with_seed(13), Server::start(""));
    let db = server.client();
    let mut workers: Vec<_> = (0..3).map(|_| Worker::start(&server)).collect();
    let total = || db.get("total").unwrap().map_or(0, |total| total.as_int().unwrap());
    for round in 0..ROUNDS {
        db.queue("first").put_many(round * JOBS_PER_ROUND..(round + 1) * JOBS_PER_ROUND).unwrap();
        // So that each blow falls in the midst of work.
        let some = 2 * round * JOBS_PER_ROUND + rng.i64(1..JOBS_PER_ROUND);
        eventually("some work", || (total() >= some).then_some(()));
        let victim = &mut workers[rng.usize(..3)];
        match rng.u8(..4) {
            0 => {
                server.kill();
                server.restart();
            }
            1 => {
                victim.signal(Signal::SIGSTOP);
                thread::sleep(2 * LEASE);
                victim.signal(Signal::SIGCONT);
            }
            _ => *victim = Worker::start(&server),
        }
    }
    let is_empty = |name| db.queue(name).counts().unwrap() == Default::default();
    eventually("the queues to empty", || (is_empty("first") && is_empty("second")).then_some(()));
    assert!(workers.iter_mut().all(|worker| worker.0.try_wait().unwrap().is_none()), "a worker failed");

    let effects: Vec<_> = db.scan(KeyRange::prefix("effect/")).map(|row| row.unwrap().1.value).collect();
    assert_eq!(effects, vec![Value::Int(1); (2 * ROUNDS * JOBS_PER_ROUND) as usize]);
    assert_eq!(total(), 2 * ROUNDS * JOBS_PER_ROUND);
}
