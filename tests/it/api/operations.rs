//! Every single-key operation and assertion, embedded and over the network.

use std::time::Duration;

use jube::{Durability, ErrorKind, Revision, SetOptions, Txn, Value, ValueRef, ValueType};

use super::{kind, on_both, wait_until};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_lent_value_stays_as_it_was_while_the_borrower_changes_it() {
    on_both(|db| {
        let values =
            [Value::from(7), "é".repeat(8000).into(), vec![1; 16 << 10].into(), vec![2; 300_000].into()];
        for value in values {
            db.set("key", &value).unwrap();
            for is_cached in [false, true] {
                db.runner().checkpoint().unwrap();
                let look = |lent: Option<ValueRef<'_>>| {
                    if is_cached {
                        db.set("key", vec![9; 16 << 10]).unwrap();
                        db.runner().checkpoint().unwrap();
                        db.set("other", vec![8; 16 << 10]).unwrap();
                        db.runner().checkpoint().unwrap();
                    }
                    lent.map(Value::from)
                };
                assert_eq!(db.get_with("key", look).unwrap().as_ref(), Some(&value));
            }
        }
        assert!(db.get_with("absent", |lent| lent.is_none()).unwrap());
        assert_eq!(kind(db.get_with("", |_| ())), Some(ErrorKind::InvalidKey));
    });
}

#[test]
fn values_of_every_type_and_size_survive_a_restart() {
    on_both(|db| {
        let large: Vec<u8> = (0..300_000_u32).map(|index| (index % 251) as u8).collect();
        let values = [
            Value::from(""),
            "é\0".into(),
            b"".into(),
            b"\xFF".into(),
            i64::MIN.into(),
            0.into(),
            large.into(),
        ];
        let key = |index: usize| format!("{index:é<512}").chars().take(512).collect::<String>() + "!";
        let revisions: Vec<_> =
            (0..values.len()).map(|index| db.set(key(index), &values[index]).unwrap()).collect();
        assert_eq!(key(0).len(), 1024);
        assert!(revisions.is_sorted_by(|earlier, later| earlier < later));
        for _ in 0..2 {
            for (index, value) in values.iter().enumerate() {
                let record = db.record(key(index)).unwrap().unwrap();
                assert_eq!((&record.value, record.revision), (value, revisions[index]));
            }
            assert_eq!(db.get("absent"), Ok(None));
            db.restart();
        }
    });
}

#[test]
fn each_operation_sees_those_before_it() {
    on_both(|db| {
        let mut txn = Txn::new();
        txn.get("a")
            .set("a", 1)
            .add("a", 2)
            .get("a")
            .expire("a", HOUR)
            .del("a")
            .del("a")
            .persist("a")
            .get("a");
        let reply = db.run(txn.set("b", "x").get("b")).unwrap();
        assert_eq!([0, 3, 8].map(|op| reply.value(op)), [None, Some(ValueRef::Int(3)), None]);
        assert_eq!((reply.len(), reply.sum(2)), (txn.len(), 3));
        assert_eq!([4, 5, 6, 7].map(|op| reply.count(op)), [1, 1, 0, 0]);
        assert_eq!(reply.record(10).unwrap().revision, reply.revision());
        assert_eq!(db.run(txn.clear().durability(Durability::Buffered).add("c", 4)).unwrap().sum(0), 4);
        assert_eq!([db.del("b"), db.del("b"), db.del("c")], [Ok(true), Ok(false), Ok(true)]);
    });
}

#[test]
fn a_refused_transaction_names_its_operation_and_writes_nothing() {
    on_both(|db| {
        db.run(Txn::new().set("text", "1").set("most", i64::MAX)).unwrap();
        let refusal = |add: fn(&mut Txn) -> &mut Txn| {
            let error = db.run(add(Txn::new().set("witness", 1))).unwrap_err();
            assert_eq!(db.get("witness"), Ok(None));
            (error.kind(), error.op())
        };
        assert_eq!(refusal(|txn| txn.add("text", 1)), (ErrorKind::WrongType, Some(1)));
        assert_eq!(refusal(|txn| txn.add("most", 0).add("most", 1)), (ErrorKind::Overflow, Some(2)));
        assert_eq!(refusal(|txn| txn.expire("text", Duration::MAX)), (ErrorKind::Overflow, Some(1)));
        assert_eq!(refusal(|txn| txn.token("", 1)).0, ErrorKind::BadRequest);
        assert_eq!(refusal(|txn| txn.token([1; 65], 1)).0, ErrorKind::TooLarge);
        assert_eq!(refusal(|txn| txn.get("")).0, ErrorKind::InvalidKey);
        assert_eq!(refusal(|txn| txn.get("k".repeat(1025))).0, ErrorKind::InvalidKey);
        assert_eq!(refusal(|txn| txn.set("past the ring", vec![0; 2 << 20])).0, ErrorKind::TooLarge);
        assert_eq!(refusal(|txn| (0..100_000).fold(txn, |txn, _| txn.get("k"))).0, ErrorKind::TooLarge);
    });
}

#[test]
fn every_assertion_holds_when_it_should_and_only_then() {
    use std::ops::Bound::{Excluded, Unbounded};
    type Assertion<'a> = &'a dyn for<'t> Fn(&'t mut Txn, &str) -> &'t mut Txn;
    on_both(|db| {
        let first = db.set("int", 7).unwrap();
        db.run(Txn::new().set("text", "7").set("bytes", b"7")).unwrap();
        let holds_for: [(Assertion, &[&str]); 18] = [
            (&|txn, key| txn.assert_exists(key), &["int", "text", "bytes"]),
            (&|txn, key| txn.assert_absent(key), &["absent"]),
            (&|txn, key| txn.assert_type(key, ValueType::Missing), &["absent"]),
            (&|txn, key| txn.assert_type(key, ValueType::Int), &["int"]),
            (&|txn, key| txn.assert_type(key, ValueType::String), &["text"]),
            (&|txn, key| txn.assert_type(key, ValueType::Bytes), &["bytes"]),
            (&|txn, key| txn.assert_type(key, ValueType::Tombstone), &[]),
            (&|txn, key| txn.assert_eq(key, 7), &["int"]),
            (&|txn, key| txn.assert_eq(key, 0), &[]),
            (&|txn, key| txn.assert_eq(key, "7"), &["text"]),
            (&|txn, key| txn.assert_eq(key, b"7"), &["bytes"]),
            (&|txn, key| txn.assert_eq(key, "8"), &[]),
            (&|txn, key| txn.assert_int(key, ..).assert_int(key, 7..8).assert_int(key, ..=7), &["int"]),
            (&|txn, key| txn.assert_int(key, ..7), &[]),
            (&|txn, key| txn.assert_int(key, (Excluded(7), Unbounded)), &[]),
            (&|txn, key| txn.assert_int(key, ..i64::MIN), &[]),
            (&|txn, key| txn.assert_revision(key, first), &["int"]),
            (&|txn, key| txn.assert_revision(key, Revision::ABSENT), &["absent"]),
        ];
        for (row, (assertion, keys)) in holds_for.into_iter().enumerate() {
            for key in ["int", "text", "bytes", "absent"] {
                let expected = (!keys.contains(&key)).then_some(ErrorKind::AssertFailed);
                assert_eq!(kind(db.run(assertion(&mut Txn::new(), key))), expected, "row {row}, {key}");
            }
        }
        let after_own_write = db.run(Txn::new().add("int", 1).assert_revision("int", first));
        assert_eq!(kind(after_own_write), Some(ErrorKind::AssertFailed));
        db.run(Txn::new().del("int").assert_type("int", ValueType::Tombstone)).unwrap();
    });
}

#[test]
fn expiry_and_flags_change_only_when_asked() {
    on_both(|db| {
        let extras = || db.record("k").unwrap().map(|record| (record.expires_at_ms, record.flags)).unwrap();
        let before = db.runner().info().unwrap().time_ms;
        db.set_with("k", 1, SetOptions::new().ttl(HOUR).flags(9)).unwrap();
        let deadline = extras().0.unwrap();
        assert!((before..=db.runner().info().unwrap().time_ms).contains(&(deadline - 3_600_000)));
        db.add("k", 1).unwrap();
        assert_eq!(extras(), (Some(deadline), 9));
        db.set_with("k", 1, SetOptions::new().keep_ttl().flags(3)).unwrap();
        assert_eq!(extras(), (Some(deadline), 3));
        assert_eq!((db.persist("k"), extras()), (Ok(true), (None, 3)));
        db.set_with("k", 1, SetOptions::new().expires_at_ms(deadline + 1)).unwrap();
        assert_eq!(extras(), (Some(deadline + 1), 0));
        db.set("k", 1).unwrap();
        assert_eq!(extras(), (None, 0));
        assert_eq!([db.expire("absent", HOUR), db.persist("absent")], [Ok(false), Ok(false)]);
    });
}

#[test]
fn no_time_to_live_means_soon_gone_and_not_for_ever() {
    on_both(|db| {
        db.set_with("past", 1, SetOptions::new().expires_at_ms(0)).unwrap();
        assert_eq!(db.get("past"), Ok(None));
        db.set_with("brief", 1, SetOptions::new().ttl(Duration::ZERO)).unwrap();
        db.run(Txn::new().set("cut short", 1).expire("cut short", Duration::from_nanos(1))).unwrap();
        wait_until("the expiries", || db.scan(..).next().is_none());
        assert_eq!((db.del("brief"), db.add("cut short", 5)), (Ok(false), Ok(5)));
    });
}

#[test]
fn a_token_commits_once_across_a_restart() {
    on_both(|db| {
        let mut txn = Txn::new();
        let first = db.run(txn.add("n", 5).get("n").token("order 1", 2)).unwrap();
        db.restart();
        let again = db.run(&txn).unwrap();
        assert_eq!((first.replayed(), again.replayed()), (false, true));
        assert_eq!((again.revision(), again.sum(0), again.value(1)), (first.revision(), 5, None));
        assert_eq!(kind(db.run(txn.token("order 1", 1))), Some(ErrorKind::BadRequest));
        assert_eq!(db.run(txn.token("order 1", 3)).unwrap().sum(0), 10);
        assert_eq!(kind(db.run(txn.add("n", 1))), Some(ErrorKind::BadRequest));
        assert_eq!(db.scan(..).keys().collect::<Vec<_>>(), [Ok("n".to_owned())]);
    });
}

#[test]
fn an_expiry_in_seconds_is_refused_and_an_earlier_one_is_past() {
    on_both(|db| {
        let set = |time| db.set_with("key", "new", SetOptions::new().expires_at_ms(time));
        db.set("key", "old").unwrap();
        for time in [1_000_000_000, 1_800_000_000, 99_999_999_999] {
            let error = set(time).unwrap_err();
            assert!(
                error.kind() == ErrorKind::BadRequest && error.to_string().contains("seconds"),
                "{error}"
            );
        }
        assert_eq!(db.get("key"), Ok(Some("old".into())));
        for time in [1, 999_999_999, 100_000_000_000] {
            assert_eq!(set(time).and_then(|_| db.get("key")), Ok(None));
        }
    });
}
