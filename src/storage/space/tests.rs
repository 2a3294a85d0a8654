//! The bounds and the dry run, held against real merges of awkward keys after every step.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::bound::Bound;
use super::{Budget, Footprint, dry_run};
use crate::disk::{Device, FileDisk};
use crate::format::{Header, Identity, Root, Superblock};
use crate::model::{Layout, ReadMode, Result, Revision};
use crate::storage::pages::{Bitmap, Bits, Pager, page};
use crate::storage::pending::{Layer, Sorted};
use crate::storage::record::{ChangeList, Entry, Kind, Span};
use crate::storage::tree::{Merge, Progress, Sharing, Style};
use crate::storage::version::{NextVersion, Output, Slice, Version};

const KEYS: usize = 1500;
const VALUE: [u8; 5000] = [7; 5000];

/// Keys in groups that differ only at their end, so that a separator is short between groups and long within one.
struct Case {
    rng: Rng,
    key_bytes: usize,
    group: usize,
    value_bytes: usize,
    revision: u64,
}

impl Case {
    fn key(&self, number: usize) -> Vec<u8> {
        let width = self.key_bytes - 1;
        format!("{:/<width$}{}", format!("{:05}", number / self.group), number % self.group).into()
    }

    /// One in `every` keys of a stretch is deleted or, with `put_percent`, written.
    fn changes(
        &mut self,
        keys: std::ops::Range<usize>,
        every: usize,
        put_percent: u8,
        header: &Header,
    ) -> (Sorted, Footprint) {
        self.revision += 1;
        let (mut list, mut footprint) = (ChangeList::default(), Footprint::default());
        let chosen: BTreeSet<_> = keys.filter(|_| self.rng.usize(..every) == 0).collect();
        for number in chosen {
            let len =
                if self.revision == 1 { self.value_bytes } else { self.rng.usize(..=2 * self.value_bytes) };
            let (kind, len) =
                if self.rng.u8(..100) < put_percent { (Kind::Bytes, len) } else { (Kind::Deleted, 0) };
            let key = self.key(number);
            let entry = Entry { revision: Revision(self.revision), ..Entry::new(&key, kind, &VALUE[..len]) };
            footprint.add_entry(&entry, header);
            list.push(&entry);
        }
        (Sorted::new(Arc::new(Layer::of(&list))), footprint)
    }
}

/// Merges in steps of `step` pages. Returns the most by which the tree has exceeded its size from before.
fn merge(next: &mut NextVersion<'_>, root: &mut Root, changes: &Sorted, style: Style, step: u64) -> u64 {
    let (before, sharing) = (root.pages(), Sharing::new(next.pager(), []));
    let (mut progress, mut peak, mut done) = (Progress::default(), 0, false);
    while !done {
        next.page_limit = next.pages_written() + step;
        done = Merge::new(next, &sharing, None, changes, &mut progress)
            .in_style(style)
            .run(root, Span::USER)
            .unwrap();
        next.flush().unwrap();
        peak = peak.max(root.pages().saturating_sub(before));
    }
    peak
}

#[test]
fn no_step_of_a_merge_passes_the_bound_or_the_dry_run() {
    let header =
        Header::plan(&Layout { size: 256 << 20, ..Layout::default() }, Identity::random(0).unwrap()).unwrap();
    let (file, blank) = (tempfile::NamedTempFile::new().unwrap(), Superblock::blank(header));
    let device = Device::new(Arc::new(FileDisk::open(file.path(), ReadMode::Pread).unwrap()));
    let page_capacity = (header.page_size - page::HEADER_BYTES) as u64;
    let mut deletes_that_grew = 0;
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (key_bytes, group) = (rng.choice([12, 200, 1000, 1000]).unwrap(), rng.usize(1..6));
        let value_bytes =
            (3900 / group).saturating_sub(key_bytes + 20).min(rng.choice([2500, 2500, 40]).unwrap());
        let mut case = Case { rng, key_bytes, group, value_bytes, revision: 0 };
        let pager = Pager::new(device.clone(), &blank, 256 << 20);
        let (next, mut root) = (
            &mut NextVersion::new(&pager, &Cached, blank.clone(), Bitmap::blank(&blank), Bits::default(), 0),
            Root::default(),
        );
        merge(next, &mut root, &case.changes(0..KEYS, 1, 100, &header).0, Style::Loose, u64::MAX / 2);

        for _ in 0..4 {
            let (start, every) =
                (case.rng.choice([0, 0, KEYS / 2]).unwrap(), case.rng.choice([1, 3, 30, 300]).unwrap());
            let (end, put_percent) =
                (case.rng.usize(start..=KEYS * 3 / 2), case.rng.choice([0, 0, 50, 100]).unwrap());
            let (changes, footprint) = case.changes(start..end, every, put_percent, &header);
            let version = Version::load(
                &pager,
                Superblock { data: root, ..blank.clone() },
                Bitmap::blank(&blank),
                None,
            )
            .unwrap();
            let dry = dry_run::need(&pager, &version, &Budget::measure(&version, &[]), &changes, &footprint)
                .unwrap()
                .0
                .pages;
            let merged = [Style::Local, Style::Packed, Style::Loose].map(|style| {
                let (mut merged, step) = (root, case.rng.choice([1, 12, 5000]).unwrap());
                let peak = merge(next, &mut merged, &changes, style, step);
                let bound = Bound { root: &root, style, is_pinned: false, page_capacity }
                    .growth(&footprint.data)
                    .pages();
                assert!(peak <= bound, "seed {seed}: {style:?} took {peak} pages of {bound}");
                assert!(
                    style != Style::Local || peak <= dry && dry <= bound,
                    "seed {seed}: {peak} pages of {dry}"
                );
                assert!(
                    style != Style::Local || put_percent > 0 || bound == 0,
                    "seed {seed}: deletes need {bound}"
                );
                deletes_that_grew += u32::from(put_percent == 0 && peak > 0);
                merged
            });
            assert!(merged.iter().all(|tree| tree.keys() == merged[0].keys()));
            root = merged[case.rng.usize(..3)];
        }
    }
    assert!(deletes_that_grew > 0, "no case makes the other styles lengthen separators");
}

/// Writes nothing, since the cache keeps every page.
struct Cached;

impl Output for Cached {
    fn write(&self, _: Slice) -> Result<Slice> {
        Ok(Default::default())
    }

    fn sync(&self) -> Result<()> {
        unreachable!("no version is switched to")
    }

    fn switch(&self, _: &Superblock) -> Result<()> {
        unreachable!("no version is switched to")
    }
}
