//! Read, decide, write: the anomalies that it must prevent, and the conflicts that it must not invent.

use std::thread;
use std::time::Duration;

use jube::{Error, ErrorKind, KeyRange, Result, SetOptions, Transaction, Txn, Value};

use super::{for_each, kind, on_both};

fn int(txn: &mut Transaction, key: &str) -> Result<i64> {
    Ok(txn.get(key)?.and_then(|value| value.as_int()).unwrap_or(0))
}

#[test]
fn no_update_is_lost() {
    on_both(|db| {
        let increment = || db.transact(|txn| int(txn, "n").and_then(|seen| txn.set("n", seen + 1))).unwrap();
        thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| (0..25).for_each(|_| increment()))));
        assert_eq!(db.get("n"), Ok(Some(Value::Int(100))));
    });
}

#[test]
fn read_skew_is_neither_returned_nor_the_ground_of_an_error() {
    on_both(|db| {
        db.set("a", 100).unwrap();
        for fail_on_skew in [false, true] {
            let mut totals = Vec::new();
            let total = db.transact(|txn| {
                let a = int(txn, "a")?;
                if totals.is_empty() {
                    db.run(Txn::new().add("a", -10).add("b", 10))?;
                }
                let total = a + int(txn, "b")?;
                totals.push(total);
                if total != 100 && fail_on_skew {
                    Err(Error::new(ErrorKind::Corrupt, "skew"))
                } else {
                    Ok(total)
                }
            });
            assert_eq!((total, totals), (Ok(100), vec![110, 100]));
        }
    });
}

#[test]
fn write_skew_lets_only_one_commit() {
    on_both(|db| {
        db.run(Txn::new().set("alice", 1).set("bob", 1)).unwrap();
        let [first, second] = ["alice", "bob"].map(|leaving| {
            let mut txn = db.begin();
            assert_eq!([int(&mut txn, "alice"), int(&mut txn, "bob")], [Ok(1), Ok(1)]);
            txn.set(leaving, 0).unwrap();
            txn
        });
        assert_eq!([kind(first.commit()), kind(second.commit())], [None, Some(ErrorKind::Conflict)]);
        assert_eq!(db.get("bob"), Ok(Some(Value::Int(1))));
    });
}

#[test]
fn phantoms_let_only_one_commit() {
    on_both(|db| {
        let [first, second] = ["room/alice", "room/bob"].map(|booking| {
            let mut txn = db.begin();
            assert!(txn.scan(KeyRange::prefix("room/")).next().is_none());
            txn.set(booking, 1).unwrap();
            txn
        });
        assert_eq!([kind(first.commit()), kind(second.commit())], [None, Some(ErrorKind::Conflict)]);
        assert_eq!(db.scan(..).count(), 1);
    });
}

#[test]
fn only_what_was_seen_can_conflict() {
    type Read = fn(&mut Transaction);
    let reads: [(Read, &[&str]); 9] = [
        (|txn| _ = txn.scan(..).next(), &["a", "b"]),
        (|txn| _ = txn.scan(..).reverse().next(), &["f", "g"]),
        (|txn| _ = txn.scan("b"..).limit(2).count(), &["b", "c", "d"]),
        (|txn| _ = txn.scan("c".."f").count(), &["c", "d", "e"]),
        (|txn| _ = (txn.scan(..).next(), txn.get("d"), txn.get("e")), &["a", "b", "d", "e"]),
        (|txn| _ = (txn.del_range("b".."f"), txn.scan(..).count()), &["a", "f", "g"]),
        (|txn| _ = (txn.set("b", 1), txn.get("b")), &[]),
        (|txn| _ = (txn.del("b"), txn.add("c", 1), txn.persist("d")), &["b", "c", "d"]),
        (|txn| _ = txn.set_with("b", 1, SetOptions::new().keep_ttl()), &["b"]),
    ];
    on_both(|db| {
        for (row, (read, conflicts)) in reads.into_iter().enumerate() {
            for changed in ["a", "b", "c", "d", "e", "f", "g"] {
                db.run(Txn::new().del_range(..).set("b", 0).set("d", 0).set("f", 0)).unwrap();
                let mut txn = db.begin();
                read(&mut txn);
                db.set(changed, 1).unwrap();
                let expected = conflicts.contains(&changed).then_some(ErrorKind::Conflict);
                assert_eq!(kind(txn.commit()), expected, "row {row}, {changed}");
            }
        }
    });
}

#[test]
fn repeated_reads_agree() {
    on_both(|db| {
        db.run(Txn::new().set("a", 1).set("m", 1)).unwrap();
        let mut txn = db.begin();
        let (a, scanned) = (txn.record("a"), txn.scan("k"..).collect::<Vec<_>>());
        db.run(Txn::new().set("a", 2).del("m").set("n", 2)).unwrap();
        assert_eq!([int(&mut txn, "a"), int(&mut txn, "m"), int(&mut txn, "n")], [Ok(1), Ok(1), Ok(0)]);
        let mut all = txn.scan(..);
        assert_eq!(all.next().unwrap().unwrap().1, a.unwrap().unwrap());
        assert_eq!(all.collect::<Vec<_>>(), scanned);
        assert_eq!(kind(txn.commit()), Some(ErrorKind::Conflict));
    });
}

#[test]
fn a_transaction_may_take_more_heads_of_a_queue_than_it_may_name_ranges() {
    on_both(|db| {
        db.run(&for_each(0..1100, |txn, job| txn.set(format!("{job:04}"), job))).unwrap();
        let mut txn = db.begin();
        while let Some(job) = txn.scan(..).keys().next() {
            assert_eq!(txn.del(job.unwrap()), Ok(true));
        }
        txn.commit().unwrap();
        assert_eq!(db.scan(..).count(), 0);
    });
}

#[test]
fn a_key_that_expires_after_it_was_read_is_a_conflict() {
    on_both(|db| {
        let mut txn = db.begin();
        while txn.get("lease").unwrap().is_none() {
            db.set_with("lease", 1, SetOptions::new().ttl(Duration::from_millis(100))).unwrap();
            txn = db.begin();
        }
        super::wait_until("the expiry", || db.get("lease") == Ok(None));
        assert_eq!(kind(txn.commit()), Some(ErrorKind::Conflict));
    });
}

#[test]
fn an_error_or_a_drop_writes_nothing() {
    on_both(|db| {
        db.set("text", "x").unwrap();
        let mut attempts = 0;
        let refused = db.transact(|txn| {
            attempts += 1;
            txn.set("witness", 1)?;
            txn.add("text", 1)
        });
        assert_eq!((kind(refused), attempts), (Some(ErrorKind::WrongType), 1));
        assert_eq!(kind(db.begin().set("", 1)), Some(ErrorKind::InvalidKey));
        db.begin().set("witness", 1).unwrap();
        assert_eq!(db.get("witness"), Ok(None));
    });
}

#[test]
fn endless_conflict_ends() {
    let store = crate::support::store::TempStore::new();
    let outcome = store.transact(|txn| txn.get("n").and_then(|_| store.add("n", 1)));
    assert_eq!((kind(outcome), store.get("n")), (Some(ErrorKind::Conflict), Ok(Some(Value::Int(64)))));
}
