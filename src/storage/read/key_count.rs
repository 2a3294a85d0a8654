//! Counting keys. A write does not look at the tree, so whether it added a key is found out here.

use std::iter::once;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::window::Window;
use super::{Contents, View};
use crate::format::{Generation, Superblock};
use crate::model::{Result, Revision};
use crate::storage::base::Base;
use crate::storage::pages::{Fetch, Pager};
use crate::storage::pending::Layer;
use crate::storage::record::{Cell, Span, SpanMap};
use crate::storage::tree::Tree;
use crate::sync::{Mutex, Unpoisoned};

const BATCH: usize = 512;
const SAMPLE: u64 = 128;
/// Well within the time for which a client waits.
const LONGEST_COUNT: Duration = Duration::from_secs(8);

/// The last count, which holds until the next commit or checkpoint.
#[derive(Default)]
pub struct KeyCount(Mutex<Option<((Revision, Generation), u64)>>);

impl KeyCount {
    /// Exact while nothing is committed, unless that takes too long. Otherwise it looks at some of the
    /// changes, and takes the rest to be like them.
    pub fn count(&self, base: &Base, contents: &Contents) -> Result<u64> {
        const TRIES: usize = 4;
        let mut known = self.0.lock().unpoisoned();
        let moment = (contents.last_revision(), contents.version().generation());
        if let Some((_, keys)) = known.filter(|(counted_at, _)| *counted_at == moment) {
            return Ok(keys);
        }
        let deadline = base.time.uptime() + LONGEST_COUNT;
        let is_quiet = || contents.last_revision() == moment.0 && base.time.uptime() < deadline;
        let counted = (0..TRIES)
            .find_map(|_| Self::try_count(&base.pager, contents, is_quiet).transpose())
            .transpose()?;
        *known = counted.map(|keys| (moment, keys));
        Ok(counted.unwrap_or_else(|| contents.version().superblock.data.keys()))
    }

    /// `None` if a checkpoint froze or finished with the changes that it was counting.
    fn try_count(
        pager: &Pager,
        contents: &Contents,
        is_quiet: impl Fn() -> bool + Copy,
    ) -> Result<Option<u64>> {
        let stack = contents.stack();
        let (version, number) = (stack.version.clone(), stack.layer_number);
        // Held weakly, since the memory limit stops counting a layer when its checkpoint ends.
        let lower: Vec<_> = stack.lower_layers().map(Arc::downgrade).collect();
        let lens: Vec<_> = stack.layers().map(Layer::len).collect();
        let mut deleted = SpanMap::default();
        for layer in stack.layers().rev() {
            layer
                .deleted()
                .latest()
                .overlapping(Span::USER)
                .for_each(|(span, revision)| deleted.insert(span, revision));
        }
        drop(stack);

        let mut keys = 0.0;
        for (depth, len) in lens.into_iter().enumerate() {
            let (mut gained, mut looked_at) = (0, 0);
            while looked_at < len && (looked_at == 0 || is_quiet()) {
                let stack = contents.stack();
                let held: Option<Vec<_>> = lower.iter().map(Weak::upgrade).collect();
                let Some(held) = held.filter(|_| stack.layer_number == number) else { return Ok(None) };
                let layers: Vec<&Layer> =
                    once(&stack.active).chain(held.iter().map(|layer| &**layer)).collect();
                let is_latest =
                    |cell: &Cell<'_>| !layers[..depth].iter().any(|above| above.has_own_change(cell.key()));
                let slots = looked_at..len.min(looked_at + BATCH);
                looked_at = slots.end;
                let cells = slots
                    .map(|slot| layers[depth].cell(slot as u32))
                    .filter(|cell| !Span::is_system(cell.key()));
                let batch: Vec<_> = cells
                    .filter(is_latest)
                    .map(|cell| (cell.key().to_vec(), is_live(cell, &deleted)))
                    .collect();
                drop((stack, held));
                for (key, live) in batch {
                    let counted =
                        deleted.at(&key).is_none() && version.get(pager, &key, Fetch::InPassing)?.is_some();
                    gained += i64::from(live) - i64::from(counted);
                }
            }
            keys += gained as f64 * len as f64 / looked_at.max(1) as f64;
        }
        for span in deleted.uncovered(Span::USER) {
            keys += count_stored_keys(pager, &version.superblock, span, is_quiet)? as f64;
        }
        Ok(Some(keys.round() as u64))
    }
}

/// It is exact, and looks up each change that lies above the data tree.
pub fn count_viewed_keys(pager: &Pager, contents: &Contents, view: &View) -> Result<u64> {
    if let Some(keys) = view.known_keys() {
        return Ok(keys);
    }
    let (mut start, mut keys) = (Vec::new(), 0_u64);
    while *start < *Span::USER.end {
        pager.device().check_readable()?;
        let mut window = Window::new(Span { start: &start, ..Span::USER }, false, BATCH);
        let (root, _version) = view.fill(contents, pager, &mut window)?;
        let (tree, mut leaf, (span, deleted, changes)) =
            (Tree { pager, root: &root }, None, window.resolve());
        for part in deleted.uncovered(span) {
            let ranks = tree.ranks(part)?;
            keys = keys.saturating_add(ranks.end.saturating_sub(ranks.start));
        }
        for change in changes {
            let was_there = deleted.at(change.key).is_none() && tree.contains(change.key, &mut leaf)?;
            keys = keys.saturating_add_signed(i64::from(!change.kind.is_deletion()) - i64::from(was_there));
        }
        span.end.clone_into(&mut start);
    }
    Ok(*view.moment.keys.get_or_init(|| keys))
}

/// The keys in `span` that the data tree and the backlog hold together. It is exact unless `is_quiet`
/// turns false, and then it judges the backlog by a sample.
pub fn count_stored_keys(
    pager: &Pager,
    superblock: &Superblock,
    span: Span<'_>,
    is_quiet: impl Fn() -> bool,
) -> Result<u64> {
    let [data, backlog] = [&superblock.data, &superblock.backlog].map(|root| Tree { pager, root });
    let (keys, changes) = (data.ranks(span)?, backlog.ranks(span)?);
    let keys = keys.end.saturating_sub(keys.start);
    let mut leaf = None;
    let mut gain = |change: Cell<'_>| {
        let was_there = data.contains(change.key(), &mut leaf)?;
        Ok(i64::from(!change.kind().is_deletion()) - i64::from(was_there))
    };
    let (mut gained, mut looked_at) = (0, 0);
    let is_exact = is_quiet()
        && backlog.scan(span, false, &mut |change| {
            (gained, looked_at) = (gained + gain(change)?, looked_at + 1);
            Ok(looked_at % BATCH != 0 || is_quiet())
        })?;
    if !is_exact {
        let stride = backlog.root.keys() / SAMPLE + 1;
        let ranks = (changes.start.next_multiple_of(stride)..changes.end).step_by(stride as usize);
        let sample = ranks.take(SAMPLE as usize).filter_map(|rank| backlog.at_rank(rank).transpose());
        gained =
            sample.map(|change| gain(change?.cell())).sum::<Result<i64>>()?.saturating_mul(stride as i64);
    }
    Ok(keys.saturating_add_signed(gained))
}

fn is_live(cell: Cell<'_>, deleted: &SpanMap<Revision>) -> bool {
    !cell.kind().is_deletion()
        && deleted.at(cell.key()).is_none_or(|(_, revision)| revision <= cell.entry().revision)
}
