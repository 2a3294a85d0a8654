//! A job queue: oldest first, one worker to a job, and no job lost with a worker that dies.
//!
//! `cargo run --example queue [ADDR]`

mod common;

use std::thread;
use std::time::Duration;

use jube::{Db, KeyRange, Result, SetOptions, Txn, Value};

/// Numbers are padded, so that the order of keys is the order of arrival.
fn enqueue(db: &Db, task: &str) -> Result<()> {
    db.transact(|txn| {
        let number = txn.add("example/last-job", 1)?;
        txn.set(format!("example/job/{number:020}"), task)
    })
}

/// Claims the oldest job that has no claim. A claim expires, and then its job is free again.
fn claim(db: &Db, worker: &str) -> Result<Option<(String, Value)>> {
    db.transact(|txn| {
        let mut rest = KeyRange::prefix("example/job/");
        while let Some((job, record)) = txn.scan(&rest).next().transpose()? {
            if txn.get(format!("example/claim/{job}"))?.is_none() {
                let a_minute = SetOptions::new().ttl(Duration::from_secs(60));
                txn.set_with(format!("example/claim/{job}"), worker, a_minute)?;
                return Ok(Some((job, record.value)));
            }
            rest = KeyRange::new(job + "\0", rest.end());
        }
        Ok(None)
    })
}

fn work(db: &Db, worker: &str) -> Result<()> {
    while let Some((job, task)) = claim(db, worker)? {
        println!("{worker} does: {}", task.as_str().unwrap_or_default());
        db.run(Txn::new().del(format!("example/claim/{job}")).del(job))?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    common::run(|db| {
        (1..=6).try_for_each(|photo| enqueue(db, &format!("resize photo {photo}")))?;
        thread::scope(|scope| {
            let other = scope.spawn(|| work(db, "worker b"));
            work(db, "worker a").and(other.join().expect("the worker does not panic"))
        })
    })
}
