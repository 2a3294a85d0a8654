use super::blocks::{BlockWriter, MAX_PAYLOAD_BYTES};
use super::{BackupReader, BackupWriter, VERSION, tag};
use crate::model::{ErrorKind, Record, Result, Revision, Value};

type Rows = Vec<(String, Record)>;

fn row(key: &str, value: impl Into<Value>) -> (String, Record) {
    let record = Record { value: value.into(), revision: Revision(7), expires_at_ms: None, flags: 0 };
    (key.to_owned(), record)
}

fn sample() -> Rows {
    let mut rows = vec![row("a", i64::MIN), row("b", b"\0\xFF"), row("c", ""), row("é", "text")];
    rows[1].1.flags = u32::MAX;
    rows[3].1.expires_at_ms = Some(1_900_000_000_000);
    rows
}

fn write(rows: &Rows) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = BackupWriter::new(&mut bytes, Revision(9), 5).unwrap();
    for (key, record) in rows {
        writer.push(key, record.with_value(record.value.as_ref())).unwrap();
    }
    assert_eq!(writer.finish().unwrap(), rows.len() as u64);
    bytes
}

fn read(bytes: &[u8]) -> Result<Rows> {
    let mut reader = BackupReader::new(bytes)?;
    assert_eq!((reader.revision, reader.expected_keys), (Revision(9), 5));
    let mut rows = Rows::new();
    while let Some((key, record)) = reader.next_record()? {
        rows.push((key.to_owned(), record.into()));
    }
    Ok(rows)
}

/// A backup of any content, with sound checksums.
fn forge(version: u32, stream: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut blocks = BlockWriter::new(&mut bytes).unwrap();
    for part in [&version.to_le_bytes()[..], &9_u64.to_le_bytes(), &5_u64.to_le_bytes()].iter().chain(stream)
    {
        blocks.put(part).unwrap();
    }
    blocks.finish().unwrap();
    bytes
}

#[track_caller]
fn assert_corrupt(bytes: &[u8], cause: &str) {
    let error = read(bytes).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
    assert!(error.to_string().contains(cause), "{error}");
}

#[test]
fn records_come_back_exactly_wherever_a_block_ends() {
    assert_eq!(read(&write(&Rows::new())).unwrap(), []);
    for short_of_a_block in 0..180 {
        let mut rows = sample();
        rows.insert(0, row("0", vec![1; MAX_PAYLOAD_BYTES - short_of_a_block]));
        assert_eq!(read(&write(&rows)).unwrap(), rows);
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_damage() {
    let whole = write(&sample());
    for length in 0..whole.len() {
        assert_corrupt(&whole[..length], if length < 8 { "not a Jube backup" } else { "cut short" });
    }
    for bit in 0..whole.len() * 8 {
        let mut bytes = whole.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert_corrupt(&bytes, "backup");
    }
    assert_corrupt(&[&whole[..], &[0]].concat(), "follow the end mark");
}

#[test]
fn blocks_cannot_change_places() {
    let value: Vec<u8> = (0..4 * MAX_PAYLOAD_BYTES).map(|index| (index / 1000) as u8).collect();
    let mut bytes = write(&vec![row("large", value)]);
    let (header, block) = (40, MAX_PAYLOAD_BYTES + 12);
    bytes[header + block..header + 3 * block].rotate_left(block);
    assert_corrupt(&bytes, "checksum");
}

#[test]
fn nonsense_under_sound_checksums_is_damage() {
    assert_corrupt(&write(&vec![row("b", 1), row("b", 2)]), "out of order");
    assert_corrupt(&write(&vec![row("", 1)]), "empty");
    assert_corrupt(&forge(VERSION, &[&[tag::END], &1_u64.to_le_bytes()]), "has 0 keys and says 1");
    let record =
        |tag, length: u32| forge(VERSION, &[&[tag, 1, 0], &length.to_le_bytes(), &[0; 20], b"k\xFF"]);
    for tag in [tag::STRING, tag::INT, 9] {
        assert_corrupt(&record(tag, 1), "no valid value");
    }
    assert_corrupt(&record(tag::BYTES, u32::MAX), "cut short");
}

#[test]
fn a_newer_version_is_unsupported() {
    assert_eq!(read(&forge(VERSION + 1, &[])).unwrap_err().kind(), ErrorKind::Unsupported);
}
