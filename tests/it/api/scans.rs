//! Ranges: their bounds, their pages, deleting them and asserting them.

use jube::{Db, Error, ErrorKind, KeyRange, Revision, Scan, ScanOptions, Txn};

use super::{for_each, kind, on_both};

const KEYS: [&str; 6] = ["a", "a\0", "ab", "b", "z", "é"];

/// Half in the tree and half still pending.
fn fill(db: &Db) {
    KEYS.iter().step_by(2).for_each(|key| _ = db.set(key, key).unwrap());
    db.checkpoint().unwrap();
    KEYS.iter().skip(1).step_by(2).for_each(|key| _ = db.set(key, key).unwrap());
}

fn keys(scan: Scan<'_>) -> Vec<String> {
    scan.keys().map(Result::unwrap).collect()
}

#[test]
fn every_way_to_name_a_range_scans_both_ways() {
    on_both(|db| {
        fill(db);
        let ranges: [(KeyRange, &[&str]); 13] = [
            ((..).into(), &KEYS),
            (("a\0".."b").into(), &KEYS[1..3]),
            (("ab"..="z").into(), &KEYS[2..5]),
            (("z"..).into(), &KEYS[4..]),
            ((.."ab").into(), &KEYS[..2]),
            ((..="a").into(), &KEYS[..1]),
            (("z".."a").into(), &[]),
            (("a".."").into(), &[]),
            ((.."").into(), &[]),
            ((..="").into(), &[]),
            (KeyRange::prefix("a"), &KEYS[..3]),
            (KeyRange::key("a"), &KEYS[..1]),
            (KeyRange::new([0xC3], [0xFF, 0xFF]), &KEYS[5..]),
        ];
        for (range, expected) in ranges {
            assert_eq!(keys(db.scan(&range)), expected);
            assert!(keys(db.scan(&range).reverse()).iter().eq(expected.iter().rev()), "{range:?}");
            assert_eq!(keys(db.begin().scan(&range)), expected);
        }
        assert_eq!((db.del_range(..""), db.del_range("a".."")), (Ok(0), Ok(0)));
        assert_eq!(keys(db.scan(..).reverse().limit(2)), ["é", "z"]);
        assert!(db.scan(..).limit(0).next().is_none());
    });
}

#[test]
fn a_long_scan_turns_its_pages_without_gap_or_repeat() {
    on_both(|db| {
        let all: Vec<_> = (0..5000).map(|number| format!("{number:04}")).collect();
        let value_of = |key: &str| key.repeat(if key.ends_with("500") { 20_000 } else { 10 });
        db.run(&for_each(&all, |txn, key| txn.set(key, value_of(key)))).unwrap();
        for _ in 0..2 {
            let rows = all.iter().map(|key| (key.clone(), value_of(key).into()));
            assert!(db.scan(..).map(|row| row.map(|(key, record)| (key, record.value)).unwrap()).eq(rows));
            assert!(keys(db.scan(..).reverse()).iter().eq(all.iter().rev()));
            assert_eq!(keys(db.scan(..).limit(4321)), all[..4321]);
            let mut txn = db.begin();
            assert!(keys(txn.scan(..).reverse()).iter().eq(all.iter().rev()));
            txn.commit().unwrap();
            db.runner().checkpoint().unwrap();
        }
    });
}

#[test]
fn a_visitor_can_stop_the_scan() {
    on_both(|db| {
        fill(db);
        let mut seen = Vec::new();
        let stopped = db.scan(..).visit(|row| {
            seen.push(row.record.value.unwrap().as_str().unwrap().to_owned());
            if row.key == "ab" { Err(Error::new(ErrorKind::Busy, "enough")) } else { Ok(()) }
        });
        assert_eq!(kind(stopped), Some(ErrorKind::Busy));
        assert_eq!(seen, KEYS[..3]);
    });
}

#[test]
fn range_operations_see_the_transaction_so_far() {
    on_both(|db| {
        fill(db);
        let page = ScanOptions::new().limit(2).reverse().keys_only();
        let reply =
            db.run(Txn::new().set("aa", 1).del_range("a".."b").set("ac", 2).scan(.."é", page)).unwrap();
        let rows: Vec<_> = reply.rows(3).map(|row| (row.key, row.record.value)).collect();
        assert_eq!((reply.count(1), rows, reply.more(3)), (4, vec![("z", None), ("b", None)], true));
        assert_eq!([db.del_range("z".."a"), db.del_range(..), db.del_range(..)], [Ok(0), Ok(4), Ok(0)]);
    });
}

#[test]
fn a_range_assertion_notices_every_kind_of_change() {
    let changes: [fn(&mut Txn) -> &mut Txn; 4] =
        [|txn| txn.set("aa", 1), |txn| txn.del("ab"), |txn| txn.set("a", 9), |txn| txn.del("a").set("ad", 1)];
    on_both(|db| {
        fill(db);
        db.run(Txn::new().assert_range("c".."d", 0, Revision::ABSENT)).unwrap();
        for change in changes {
            let seen: Vec<_> = db.scan("a".."b").map(|row| row.unwrap().1.revision).collect();
            let mut unchanged = Txn::new();
            unchanged.assert_range("a".."b", seen.len() as u64, seen.into_iter().max().unwrap());
            db.set("b", "outside").unwrap();
            db.run(&unchanged).unwrap();
            db.run(change(&mut Txn::new())).unwrap();
            assert_eq!(kind(db.run(&unchanged)), Some(ErrorKind::AssertFailed));
        }
    });
}
