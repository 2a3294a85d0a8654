//! What the targets in `fuzz/` run. An input is a list of edits to something valid. Its checksums are then
//! made to hold again, so that the edits reach the code behind them, and whatever is decoded is used. Any
//! error is a fine answer; a panic or a hang is not.

#[cfg(any(feature = "client", feature = "server"))]
mod frames;
mod image;
mod machine;
mod usage;

use std::sync::LazyLock;

use xxhash_rust::xxh64::xxh64;

use crate::format::{FIXED_PAGES, Header};
use crate::storage::offline::GroupHeader;
#[cfg(all(fuzzing, any(feature = "client", feature = "server")))]
pub use frames::frames;
use image::{Image, PAGE, SALT};

static SAMPLE: LazyLock<Image> = LazyLock::new(Image::sample);

/// Each edit is a u16 place, a length up to 8, and that many bytes. Places are not counted deep inside a run
/// of one byte, such as a long key or a page's slack, where one edit is like another.
fn edit(bytes: &mut [u8], mut edits: &[u8]) {
    const RUN: usize = 12;
    let mut places = Vec::new();
    for run in bytes.chunk_by(|left, right| left == right) {
        let start = run.as_ptr().addr() - bytes.as_ptr().addr();
        places.extend(start..start + run.len().min(RUN));
    }
    while let [low, high, len, rest @ ..] = edits {
        let at = places[usize::from(u16::from_le_bytes([*low, *high])) % places.len()];
        let new;
        (new, edits) = rest.split_at(rest.len().min(usize::from(len % 8) + 1));
        bytes[at..].iter_mut().zip(new).for_each(|(byte, new)| *byte = *new);
    }
}

fn put_checksum(bytes: &mut [u8], seed: u64) -> u64 {
    let (body, end) = bytes.split_last_chunk_mut().expect("there is room for it");
    let checksum = xxh64(body, seed);
    *end = checksum.to_le_bytes();
    checksum
}

fn u32_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

pub fn header(edits: &[u8]) {
    let mut file = SAMPLE.file.clone();
    for (number, page) in file.chunks_mut(PAGE).take(FIXED_PAGES as usize).enumerate() {
        edit(&mut page[..Header::BYTES - 8], edits);
        put_checksum(&mut page[..Header::BYTES], 0);
        if number > 0 {
            put_checksum(page, 0);
        }
    }
    usage::use_file(file);
}

pub fn superblock(edits: &[u8]) {
    let mut file = SAMPLE.file.clone();
    for page in file.chunks_mut(PAGE).take(FIXED_PAGES as usize).skip(1) {
        edit(&mut page[Header::BYTES..PAGE - 8], edits);
        put_checksum(page, 0);
    }
    usage::use_file(file);
}

/// The first byte picks a page of a tree or of the bitmap.
pub fn page(input: &[u8]) {
    let Some((choice, edits)) = input.split_first() else { return };
    let (mut file, number) = (SAMPLE.file.clone(), SAMPLE.pages[usize::from(*choice) % SAMPLE.pages.len()]);
    let page = &mut file[number * PAGE..][..PAGE];
    edit(&mut page[8..], edits);
    SAMPLE.reseal(&mut file, number);
    usage::use_file(file);
}

pub fn log_group(edits: &[u8]) {
    let mut file = SAMPLE.file.clone();
    let group = &mut file[SAMPLE.last_group * PAGE..][..PAGE];
    edit(group, edits);
    let (mut chained, mut at) = (put_checksum(&mut group[..GroupHeader::BYTES], SALT), GroupHeader::BYTES);
    while let Some(len) = u32_at(group, at + 4).filter(|len| *len > 0 && at + 52 + len <= PAGE) {
        let payload = xxh64(&group[at + 40..][..len], 0).to_le_bytes();
        group[at + 24..][..8].copy_from_slice(&payload);
        chained = put_checksum(&mut group[at..][..40], chained);
        group[at + 40 + len..][..12].copy_from_slice(&[&(len as u32).to_le_bytes()[..], &payload].concat());
        at += 52 + len;
    }
    usage::use_file(file);
}

/// The first byte picks a request to edit, or says that the rest is a whole message.
#[cfg(any(feature = "client", feature = "server"))]
pub fn request(input: &[u8]) {
    use crate::wire::{Call, Encoder, decode_request};
    const FRAME_LIMIT: usize = 1 << 20;
    let Some((choice, rest)) = input.split_first() else { return };
    let mut frame = Vec::new();
    if let Some(request) = usage::requests().get(usize::from(choice % 8)) {
        Encoder::default().txn_request(&mut frame, 1, request, 0, FRAME_LIMIT).expect("it is small");
        edit(&mut frame[4..], rest);
    } else {
        frame = [&(rest.len() as u32).to_le_bytes(), rest].concat();
    }
    if let (_, Ok(Call::Txn { request, .. })) = decode_request(&frame, FRAME_LIMIT) {
        usage::use_request(SAMPLE.file.clone(), &request);
    }
}

/// A backup this small is its magic and two blocks: the header, and the records.
pub fn backup(edits: &[u8]) {
    let mut backup = image::sample_backup();
    edit(&mut backup[8..], edits);
    let (mut chained, mut at) = (0, 8);
    while let Some(len) = u32_at(&backup, at).map(|len| len + 12).filter(|len| at + len <= backup.len()) {
        (chained, at) = (put_checksum(&mut backup[at..][..len], chained), at + len);
    }
    usage::use_backup(&backup);
}

#[test]
fn the_targets_survive_random_edits() {
    let mut targets = vec![header as fn(&[u8]), superblock, page, log_group, backup];
    #[cfg(any(feature = "client", feature = "server"))]
    targets.push(request);
    let mut rng = fastrand::Rng::with_seed(1);
    for target in targets.drain(..) {
        for _ in 0..100 {
            target(&Vec::from_iter((0..rng.usize(..12)).map(|_| rng.u8(..))));
        }
    }
}
