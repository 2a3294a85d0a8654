//! Seeded random histories against a `BTreeMap`, through checkpoints, ring wraps and reopenings.

use std::collections::BTreeMap;

use fastrand::Rng;
use jube::{Db, Durability, ErrorKind, KeyRange, Record, Reply, Result, Revision, Scan};
use jube::{ScanOptions, SetOptions, Transaction, Txn, Value};

use super::on_both;

const YEAR_2200_MS: u64 = 7_258_118_400_000;
/// What the model gives a key until its transaction has committed.
const UNCOMMITTED: Revision = Revision(u64::MAX);

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    value: Value,
    expires_at_ms: Option<u64>,
    flags: u32,
}

#[derive(Clone, Default)]
struct Model(BTreeMap<String, (Entry, Revision)>);

#[derive(Debug)]
enum Step {
    Get(String),
    Set(String, Entry),
    Del(String),
    Add(String, i64),
    DelRange(KeyRange),
    Scan { range: KeyRange, limit: u32, reverse: bool },
}

#[derive(Debug, PartialEq)]
enum Seen {
    Nothing,
    Record(Option<Entry>),
    Existed(bool),
    Sum(i64),
    Rows(Vec<(String, Entry)>),
}

fn entry<V: Into<Value>>(record: Record<V>) -> Entry {
    Entry { value: record.value.into(), expires_at_ms: record.expires_at_ms, flags: record.flags }
}

impl Entry {
    fn options(&self) -> SetOptions {
        let options = SetOptions::new().flags(self.flags);
        self.expires_at_ms.map_or(options, |deadline| options.expires_at_ms(deadline))
    }
}

impl Step {
    /// The steps of a transaction keep near `focus`, so that they meet one another's keys.
    fn random(rng: &mut Rng, focus: u32) -> Self {
        let name = |number: u32| {
            format!("{number:04}{}", "-".repeat(if number.is_multiple_of(9) { 1020 } else { 0 }))
        };
        let (key, start) = (name(focus + rng.u32(..12)), focus + rng.u32(..12));
        match rng.u32(..100) {
            0..15 => Self::Get(key),
            15..60 => {
                let value = match rng.u32(..20) {
                    0..8 => rng.i64(-99..99).into(),
                    8..16 => rng.alphabetic().to_string().repeat(rng.usize(..300)).into(),
                    16..19 => vec![rng.u8(..); rng.usize(1500..2500)].into(),
                    _ => rng.u64(..).to_le_bytes()[1..].repeat(rng.usize(..3000)).into(),
                };
                let expires_at_ms = rng.bool().then(|| YEAR_2200_MS + rng.u64(..1000));
                Self::Set(key, Entry { value, expires_at_ms, flags: rng.u32(..3) })
            }
            60..73 => Self::Del(key),
            73..78 => Self::Add(key, rng.i64(1..9)),
            78..82 => Self::DelRange((name(start)..name(start + rng.u32(..8))).into()),
            _ => {
                let bounds = [name(start), name(focus + rng.u32(..60))];
                let [start, end] = bounds.map(|bound| if rng.u32(..8) == 0 { String::new() } else { bound });
                Self::Scan { range: KeyRange::new(start, end), limit: rng.u32(1..20), reverse: rng.bool() }
            }
        }
    }

    fn add_to(&self, txn: &mut Txn) {
        match self {
            Self::Get(key) => txn.get(key),
            Self::Set(key, entry) => txn.set_with(key, &entry.value, entry.options()),
            Self::Del(key) => txn.del(key),
            Self::Add(key, delta) => txn.add(key, *delta),
            Self::DelRange(range) => txn.del_range(range),
            Self::Scan { range, limit, reverse: false } => txn.scan(range, ScanOptions::new().limit(*limit)),
            Self::Scan { range, limit, .. } => txn.scan(range, ScanOptions::new().limit(*limit).reverse()),
        };
    }

    fn seen_in(&self, reply: &Reply, op: usize) -> Seen {
        match self {
            Self::Get(_) => Seen::Record(reply.record(op).map(entry)),
            Self::Del(_) => Seen::Existed(reply.count(op) == 1),
            Self::Add(..) => Seen::Sum(reply.sum(op)),
            Self::Scan { .. } => Seen::Rows(Vec::from_iter(reply.rows(op).map(|row| {
                let Record { value, expires_at_ms, flags, .. } = row.record;
                (row.key.to_owned(), Entry { value: value.unwrap().into(), expires_at_ms, flags })
            }))),
            Self::Set(..) | Self::DelRange(_) => Seen::Nothing,
        }
    }

    fn take_in(&self, txn: &mut Transaction) -> Result<Seen> {
        let rows = |scan: Scan<'_>| {
            scan.map(|row| row.map(|(key, found)| (key, entry(found)))).collect::<Result<_>>()
        };
        match self {
            Self::Get(key) => txn.record(key).map(|record| Seen::Record(record.map(entry))),
            Self::Set(key, entry) => txn.set_with(key, &entry.value, entry.options()).map(|()| Seen::Nothing),
            Self::Del(key) => txn.del(key).map(Seen::Existed),
            Self::Add(key, delta) => txn.add(key, *delta).map(Seen::Sum),
            Self::DelRange(range) => txn.del_range(range).map(|()| Seen::Nothing),
            Self::Scan { range, limit, reverse } => {
                let scan = txn.scan(range).limit(*limit as usize);
                rows(if *reverse { scan.reverse() } else { scan }).map(Seen::Rows)
            }
        }
    }
}

impl Model {
    fn take(&mut self, step: &Step) -> Result<Seen, ErrorKind> {
        Ok(match step {
            Step::Get(key) => Seen::Record(self.0.get(key).map(|(entry, _)| entry.clone())),
            Step::Set(key, entry) => {
                self.0.insert(key.clone(), (entry.clone(), UNCOMMITTED));
                Seen::Nothing
            }
            Step::Del(key) => Seen::Existed(self.0.remove(key).is_some()),
            Step::Add(key, delta) => {
                let zero = Entry { value: 0.into(), expires_at_ms: None, flags: 0 };
                let (entry, revision) = self.0.entry(key.clone()).or_insert((zero, UNCOMMITTED));
                let sum = entry.value.as_int().ok_or(ErrorKind::WrongType)? + delta;
                (entry.value, *revision) = (sum.into(), UNCOMMITTED);
                Seen::Sum(sum)
            }
            Step::DelRange(range) => {
                self.0.retain(|key, _| !range.contains(key));
                Seen::Nothing
            }
            Step::Scan { range, limit, reverse } => {
                let mut rows: Vec<_> = self.0.iter().filter(|(key, _)| range.contains(key)).collect();
                if *reverse {
                    rows.reverse();
                }
                rows.truncate(*limit as usize);
                Seen::Rows(rows.into_iter().map(|(key, (entry, _))| (key.clone(), entry.clone())).collect())
            }
        })
    }

    fn commit(&mut self, actual: Revision) {
        self.0.values_mut().filter(|(_, revision)| *revision == UNCOMMITTED).for_each(|kept| kept.1 = actual);
    }

    #[track_caller]
    fn assert_matches(&self, scan: Scan<'_>) {
        let stored =
            scan.map(Result::unwrap).map(|(key, record)| (key, (entry(record.clone()), record.revision)));
        assert!(stored.eq(self.0.clone()), "the store's content differs from the model's");
    }
}

fn in_one_step(db: &Db, steps: &[Step], durability: Durability) -> Result<(Vec<Seen>, Revision)> {
    let mut txn = Txn::new();
    steps.iter().for_each(|step| step.add_to(&mut txn));
    let reply = db.run(txn.durability(durability))?;
    Ok((steps.iter().enumerate().map(|(op, step)| step.seen_in(&reply, op)).collect(), reply.revision()))
}

fn step_by_step(db: &Db, steps: &[Step]) -> Result<(Vec<Seen>, Revision)> {
    let mut txn = db.begin();
    Ok((steps.iter().map(|step| step.take_in(&mut txn)).collect::<Result<_>>()?, txn.commit()?))
}

fn play_one_transaction(db: &Db, model: &mut Model, rng: &mut Rng) {
    let focus = rng.u32(..600);
    let steps: Vec<_> = (0..rng.u32(1..14)).map(|_| Step::random(rng, focus)).collect();
    let before = steps.iter().any(|step| matches!(step, Step::Add(..))).then(|| model.clone());
    let expected: Result<Vec<_>, _> = steps.iter().map(|step| model.take(step)).collect();
    let outcome = match rng.u32(..3) {
        0 => in_one_step(db, &steps, Durability::Durable),
        1 => in_one_step(db, &steps, Durability::Buffered),
        _ => step_by_step(db, &steps),
    };
    match &outcome {
        Ok((_, revision)) => model.commit(*revision),
        Err(error) => *model = before.unwrap_or_else(|| panic!("only an addition may be refused: {error}")),
    }
    assert_eq!(outcome.map(|(seen, _)| seen).map_err(|error| error.kind()), expected, "{steps:?}");
}

#[test]
fn random_histories_match_the_model() {
    const RING_BYTES: u64 = 2 << 20;
    for seed in 1..=2 {
        on_both(|db| {
            println!("seed {seed}");
            let (mut rng, mut model, mut logged) = (Rng::with_seed(seed), Model::default(), 0);
            // The last round is long enough to lap the ring with no stop.
            for transactions in [30, 200, 200, 800] {
                let (snapshot, pinned) = (db.snapshot().unwrap(), model.clone());
                for _ in 0..transactions {
                    play_one_transaction(db, &mut model, &mut rng);
                    if rng.u32(..100) == 0 {
                        db.runner().checkpoint().unwrap();
                    }
                }
                model.assert_matches(db.scan(..));
                pinned.assert_matches(snapshot.scan(..));
                drop(snapshot);
                let info = db.runner().info().unwrap();
                logged = info.log_bytes_written;
                db.restart();
                model.assert_matches(db.scan(..));
                assert_eq!([info.keys, db.runner().info().unwrap().keys], [model.0.len() as u64; 2]);
            }
            assert!(logged > RING_BYTES, "only {logged} bytes were logged");
        });
    }
}
