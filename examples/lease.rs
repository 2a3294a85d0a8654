//! A lock that frees itself if its holder dies, and fences out a holder who wakes up too late.
//!
//! `cargo run --example lease [ADDR]`

mod common;

use std::thread;
use std::time::Duration;

use jube::{Db, ErrorKind, Result, Revision, SetOptions, Txn};

const LEASE: &str = "example/lease";
const TERM: Duration = Duration::from_secs(1);

/// Waits its turn. The revision is the fence: every later holder gets a greater one.
fn acquire(db: &Db, holder: &str) -> Result<Revision> {
    let mut claim = Txn::new();
    claim.assert_absent(LEASE).set_with(LEASE, holder, SetOptions::new().ttl(TERM));
    loop {
        match db.run(&claim) {
            Err(error) if error.kind() == ErrorKind::AssertFailed => thread::sleep(TERM / 10),
            claimed => return Ok(claimed?.revision()),
        }
    }
}

/// Writes only while the lease is still the one that `fence` names.
fn publish(db: &Db, fence: Revision, report: &str) -> Result<()> {
    match db.run(Txn::new().assert_revision(LEASE, fence).set("example/report", report)) {
        Ok(_) => println!("published {report}"),
        Err(error) if error.kind() == ErrorKind::AssertFailed => println!("fenced out {report}"),
        Err(error) => return Err(error),
    }
    Ok(())
}

fn example(db: &Db) -> Result<()> {
    let alice = acquire(db, "alice")?;
    println!("alice holds the lease with fence {alice}, and stalls");
    let bob = acquire(db, "bob")?;
    println!("it has run out, and bob holds it with fence {bob}");
    publish(db, bob, "bob's report")?;
    publish(db, alice, "alice's report")
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    common::run(example)
}
