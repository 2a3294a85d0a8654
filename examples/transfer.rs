//! Moves money between accounts, which is never lost, made up or overdrawn.
//!
//! `cargo run --example transfer [ADDR]`

mod common;

use jube::{Db, ErrorKind, Result, Txn};

const ALICE: &str = "example/account/alice";
const BOB: &str = "example/account/bob";

/// The check and both changes are one step. Returns whether the funds were there.
fn transfer(db: &Db, from: &str, to: &str, amount: u32) -> Result<bool> {
    let amount = i64::from(amount);
    match db.run(Txn::new().assert_int(from, amount..).add(from, -amount).add(to, amount)) {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::AssertFailed => Ok(false),
        Err(error) => Err(error),
    }
}

fn example(db: &Db) -> Result<()> {
    db.run(Txn::new().set(ALICE, 100).set(BOB, 0))?;
    for amount in [70, 70, 30] {
        let verdict = if transfer(db, ALICE, BOB, amount)? { "sent" } else { "refused" };
        let balances = db.run(Txn::new().get(ALICE).get(BOB))?;
        let [alice, bob] = [0, 1].map(|op| balances.value(op).and_then(|value| value.as_int()).unwrap_or(0));
        println!("{verdict} {amount}: alice has {alice}, bob has {bob}");
        assert_eq!(alice + bob, 100);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    common::run(example)
}
