//! Named and unnamed snapshots, and rolling back.

use jube::{Db, Error, ErrorKind, Record, Scan, Txn, Value, ValueRef};

use super::{for_each, kind, on_both};

fn rows(scan: Scan<'_>) -> Vec<(String, Record)> {
    scan.map(Result::unwrap).collect()
}

fn overwrite_all(db: &Db, round: u8) {
    db.run(&for_each(0..100, |txn, key| txn.set(format!("{key:03}"), [round; 3000]))).unwrap();
}

#[test]
fn an_unnamed_snapshot_stays_as_it_was_while_pages_are_reused() {
    on_both(|db| {
        overwrite_all(db, 0);
        let last = db.set("last", 1).unwrap();
        let (snapshot, before) = (db.snapshot().unwrap(), rows(db.scan(..)));
        assert_eq!((snapshot.revision(), snapshot.key_count()), (last, 101));
        for round in 1..5 {
            overwrite_all(db, round);
            db.run(Txn::new().del("last").set("new", 1)).unwrap();
            db.runner().checkpoint().unwrap();
        }
        assert_eq!([snapshot.get("last"), snapshot.get("new")], [Ok(Some(Value::Int(1))), Ok(None)]);
        assert_eq!(kind(snapshot.run(Txn::new().set("a", 1))), Some(ErrorKind::NotWritable));
        let scan = snapshot.scan(..);
        drop(snapshot);
        assert_eq!(rows(scan), before);
    });
}

#[test]
fn a_named_snapshot_lasts_until_it_is_dropped() {
    on_both(|db| {
        db.set("k", "old").unwrap();
        let revision = db.create_snapshot("monday").unwrap();
        assert_eq!(kind(db.create_snapshot("monday")), Some(ErrorKind::AlreadyExists));
        db.set("k", "new").unwrap();
        db.restart();

        let listed = db.snapshots().unwrap().into_iter().map(|info| (info.name, info.revision, info.keys));
        assert_eq!(listed.collect::<Vec<_>>(), [("monday".to_owned(), revision, 1)]);
        let mut read = Txn::new();
        assert_eq!(db.run(read.snapshot("monday").get("k")).unwrap().value(0), Some(ValueRef::String("old")));
        let open = db.open_snapshot("monday").unwrap();
        db.drop_snapshot("monday").unwrap();
        assert_eq!((open.revision(), open.get("k")), (revision, Ok(Some("old".into()))));

        let gone = [kind(db.run(&read)), kind(db.open_snapshot("monday")), kind(db.drop_snapshot("monday"))];
        assert_eq!(gone, [Some(ErrorKind::NoSuchSnapshot); 3]);
        assert_eq!(kind(db.rollback("monday")), Some(ErrorKind::NoSuchSnapshot));
    });
}

#[test]
fn a_rollback_restores_the_keys_and_voids_earlier_reads() {
    on_both(|db| {
        db.run(Txn::new().set("a", 1).set("b", 1)).unwrap();
        db.create_snapshot("good").unwrap();
        let latest = db.run(Txn::new().set("a", 2).del("b").set("c", 2)).unwrap().revision();
        let mut earlier = db.begin();
        assert_eq!(earlier.scan(..).count(), 2);

        let revision = db.rollback("good").unwrap();
        assert!(revision > latest);
        assert_eq!(kind(earlier.commit()), Some(ErrorKind::Conflict));
        for _ in 0..2 {
            let state =
                rows(db.scan(..)).into_iter().map(|(key, record)| (key, record.value, record.revision));
            assert!(state.eq(["a", "b"].map(|key| (key.to_owned(), Value::Int(1), revision))));
            db.restart();
        }
        let later = db.transact(|txn| Ok::<_, Error>((txn.scan("x"..).count(), txn.add("a", 1)?)));
        assert_eq!(later, Ok((0, 2)));
    });
}

#[test]
fn a_backup_holds_its_snapshot_and_reports_a_failed_write() {
    on_both(|db| {
        overwrite_all(db, 0);
        let snapshot = db.snapshot().unwrap();
        let (mut first, mut second, mut done) = (Vec::new(), Vec::new(), (0, 0));
        assert_eq!(snapshot.backup(&mut first, |keys, total| done = (keys, total)), Ok(100));
        overwrite_all(db, 1);
        assert_eq!((snapshot.backup(&mut second, |_, _| {}), done), (Ok(100), (100, 100)));
        assert!(first == second && (300_000..310_000).contains(&first.len()));
        assert_eq!(kind(snapshot.backup(&mut second[1..], |_, _| {})), Some(ErrorKind::Io));
    });
}

#[test]
fn exclusive_bytes_are_what_a_drop_frees_across_rollbacks_and_compaction() {
    let data_bytes =
        |db: &Db| db.info().unwrap().regions.iter().find(|it| it.name == "data").unwrap().used_bytes;
    for seed in 0..4 {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let (path, mut options) = (folder.path().join("data.jube"), jube::Options::default());
        options.layout.size = 16 << 20;
        let mut db = jube::Store::open_with(&path, &options).unwrap();
        db.run(&for_each(0..400, |txn, key| txn.set(format!("{key:03}"), [0; 1000]))).unwrap();
        for step in 0..70 {
            let listed = db.snapshots().unwrap();
            match (rng.u8(..10), rng.choice(&listed)) {
                _ if step == 45 && seed % 2 == 1 => {
                    db.close().unwrap();
                    jube::admin::compact(&path, &Default::default(), |_, _| ()).unwrap();
                    db = jube::Store::open(&path).unwrap();
                }
                (chance, Some(snapshot)) if chance == 0 || step > 45 => {
                    let before = data_bytes(&db);
                    db.drop_snapshot(&snapshot.name).unwrap();
                    assert_eq!(
                        before - data_bytes(&db),
                        snapshot.exclusive_bytes,
                        "seed {seed}, step {step}"
                    );
                }
                (1..4, Some(snapshot)) if seed > 0 => _ = db.rollback(&snapshot.name).unwrap(),
                _ => {
                    for _ in 0..rng.u8(..4) {
                        db.set(format!("{:03}", 50 * rng.u32(..8)), vec![1; rng.usize(..6000)]).unwrap();
                    }
                    db.create_snapshot(&step.to_string()).unwrap();
                }
            }
        }
    }
}
