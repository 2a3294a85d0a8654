//! A lock that frees itself if its holder dies, and fences out a holder who wakes up too late.
//!
//! `cargo run --example lease [ADDR]`

mod common;

use std::time::Duration;

use jube::{Db, ErrorKind, Lock, Result, Txn};

const TTL: Duration = Duration::from_secs(1);

fn acquire(db: &Db, holder: &str) -> Result<Lock> {
    let mut lock = db.lock("leader", TTL).prefix("example/");
    lock.acquire(Duration::MAX)?;
    println!("{holder} holds the lock with fence {}", lock.fence().unwrap_or_default());
    Ok(lock)
}

/// Writes only while the lock is still held.
fn publish(db: &Db, lock: &Lock, report: &str) -> Result<()> {
    match db.run(Txn::new().assert_held(lock).set("example/report", report)) {
        Ok(_) => println!("published {report}"),
        Err(error) if error.kind() == ErrorKind::LeaseLost => println!("fenced out {report}"),
        Err(error) => return Err(error),
    }
    Ok(())
}

fn example(db: &Db) -> Result<()> {
    let alice = acquire(db, "alice")?;
    println!("alice stalls, and bob waits until her lease has run out");
    let bob = acquire(db, "bob")?;
    publish(db, &bob, "bob's report")?;
    publish(db, &alice, "alice's report")
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    common::run(example)
}
