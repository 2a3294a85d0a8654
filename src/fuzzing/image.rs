//! A small, valid file with a little of everything in it, on a disk in memory.

use std::sync::Arc;

use super::machine::{MemoryDisk, open};
use super::{put_checksum, usage};
use crate::db::backup::BackupWriter;
use crate::format::{FIXED_PAGES, Header, Identity, checksum};
use crate::model::{Layout, Record, Result, Revision, ValueRef};
use crate::storage::{Intent, create};
use crate::sync::Unpoisoned;

pub const PAGE: usize = 4096;
pub const SALT: u64 = 7;

pub fn small_header() -> Result<Header> {
    let layout = Layout { size: 200 * PAGE as u64, ..Layout::default() };
    Header::plan(&layout, Identity { uuid: [1; 16], salt: SALT, created_at_ms: 0 })
}

pub struct Image {
    pub file: Vec<u8>,
    /// The pages in use that begin with their own checksum.
    pub pages: Vec<usize>,
    /// For each page, the places that hold its checksum.
    referrers: Vec<Vec<usize>>,
    pub last_group: usize,
}

impl Image {
    pub fn sample() -> Self {
        Self::build().expect("the sample is made from valid requests")
    }

    fn build() -> Result<Self> {
        let disk = Arc::new(MemoryDisk::default());
        create(disk.clone(), small_header()?)?;
        let engine = open(disk.clone(), 1)?;
        let storage = &engine.storage;
        for number in 0..20 {
            let (key, len) =
                (format!("{}{number:02}", "k".repeat(number / 4 * 250)), [5, 1500, 5000, 9][number % 4]);
            usage::send(
                &engine,
                &usage::set(key.as_bytes(), ValueRef::String(&"v".repeat(len)), number as u64 % 3),
            )?;
        }
        storage.create_snapshot("old")?;
        usage::send(&engine, &usage::set(b"large", ValueRef::Bytes(&[1; 40_000]), 0))?;
        usage::send(&engine, &usage::requests()[0])?;
        storage.expect_scattered_changes();
        storage.checkpointer()?.run(Intent::Pause)?;
        let version = storage.version();
        assert!(version.has_backlog(), "the sample has a page of every kind");
        let superblock = &version.superblock;
        let last_group =
            (superblock.ring.start + superblock.tail.position % superblock.ring_pages()) as usize;
        usage::send(&engine, &usage::requests()[1])?;

        let file = std::mem::take(&mut *disk.0.lock().unpoisoned());
        let page = |number: usize| &file[number * PAGE..][..PAGE];
        let is_sealed = |number| page(number)[..8] == checksum(&page(number)[8..]).to_le_bytes();
        let numbers = 0..file.len() / PAGE;
        let pages: Vec<_> =
            numbers.clone().filter(|&it| version.bitmap.used.contains(it as u64) && is_sealed(it)).collect();
        let holders = pages.iter().copied().chain(1..FIXED_PAGES as usize);
        let places = holders.flat_map(|number| number * PAGE + 8..(number + 1) * PAGE - 8);
        let mut referrers = vec![Vec::new(); numbers.len()];
        let by_checksum: std::collections::BTreeMap<_, _> =
            pages.iter().map(|&it| (&page(it)[..8], it)).collect();
        for place in places {
            by_checksum
                .get(&file[place..place + 8])
                .into_iter()
                .for_each(|&number| referrers[number].push(place));
        }
        Ok(Self { file, pages, referrers, last_group })
    }

    /// Gives a page of `file` its checksum, and so on up to the superblocks.
    pub fn reseal(&self, file: &mut [u8], number: usize) {
        let page = &mut file[number * PAGE..][..PAGE];
        if number < FIXED_PAGES as usize {
            put_checksum(page, 0);
            return;
        }
        let sum = checksum(&page[8..]).to_le_bytes();
        page[..8].copy_from_slice(&sum);
        for &place in &self.referrers[number] {
            file[place..place + 8].copy_from_slice(&sum);
            self.reseal(file, place / PAGE);
        }
    }
}

pub fn sample_backup() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut write = || {
        let mut writer = BackupWriter::new(&mut bytes, Revision(9), 3)?;
        for (key, value) in
            [("a", ValueRef::Int(1)), ("b", ValueRef::String("é")), ("c", ValueRef::Bytes(&[0; 9]))]
        {
            writer
                .push(key, Record { value, revision: Revision(5), expires_at_ms: Some(1 << 40), flags: 1 })?;
        }
        writer.finish()
    };
    write().expect("a vector takes every write");
    bytes
}
