//! Jobs that are put together with the data that they are about, and have their effect exactly once, though
//! a worker dies.
//!
//! `cargo run --example queue [ADDR]`

mod common;

use std::thread;
use std::time::Duration;

use jube::{Db, ErrorKind, Queue, Result, Txn};

const LEASE: Duration = Duration::from_millis(500);
/// A real worker would wait for ever, with `Duration::MAX`.
const WAIT: Duration = Duration::from_secs(1);

fn work(receipts: &Queue, worker: &str) -> Result<()> {
    while let Some(job) = receipts.take(LEASE, WAIT)? {
        let order = job.value().as_str().unwrap_or_default();
        match job.done_with(Txn::new().add("example/sent", 1)) {
            Ok(_) => println!("{worker} sent the receipt for {order}, at attempt {}", job.attempts()),
            Err(error) if error.kind() == ErrorKind::LeaseLost => {
                println!("{worker} was too slow with {order}")
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn example(db: &Db) -> Result<()> {
    let receipts = db.queue("receipts").prefix("example/").max_attempts(5);
    for order in (1..=6).map(|number| format!("example/order/{number}")) {
        db.run(Txn::new().set(&order, "paid").enqueue(&receipts, &order))?;
    }
    println!("a worker takes the first job, and dies");
    receipts.take(LEASE, WAIT)?;
    thread::scope(|scope| {
        let other = scope.spawn(|| work(&receipts, "worker b"));
        work(&receipts, "worker a").and(other.join().expect("the worker does not panic"))
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    common::run(example)
}
