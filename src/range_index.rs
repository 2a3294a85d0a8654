//! A map from ranges of keys, which may overlap, that finds those which a change touches. A search costs
//! the logarithm of the map's size for each range that it finds, and once more. Most keys that no range holds
//! cost only a hash.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;

use crate::model::{KeyRange, common_prefix};

pub struct RangeIndex<V> {
    /// The ranges that hold one key alone.
    keys: BTreeMap<Vec<u8>, V>,
    /// The others, as an interval tree that random priorities keep balanced (a treap).
    ranges: Tree<V>,
    priorities: foldhash::quality::RandomState,
    stems: Stems,
}

/// Every key of a range begins with what its two bounds have in common: its stem. So a key that begins with
/// no stem is in no range.
#[derive(Default)]
struct Stems {
    /// The number of ranges by the hash of their stem, for each length in use.
    by_length: BTreeMap<usize, HashMap<u64, usize>>,
    hasher: foldhash::fast::RandomState,
}

impl Stems {
    /// Stems are cut to a few lengths, since a key is hashed once for each.
    const STEP: usize = 4;
    const LONGEST: usize = 64;

    fn length_and_hash(&self, range: &KeyRange) -> (usize, u64) {
        let length = common_prefix(range.start(), range.end()).min(Self::LONGEST) / Self::STEP * Self::STEP;
        (length, self.hasher.hash_one(&range.start()[..length]))
    }

    fn add(&mut self, range: &KeyRange) {
        let (length, hash) = self.length_and_hash(range);
        *self.by_length.entry(length).or_default().entry(hash).or_default() += 1;
    }

    fn remove(&mut self, range: &KeyRange) {
        let (length, hash) = self.length_and_hash(range);
        let counts = self.by_length.get_mut(&length).expect("it was added");
        match counts.get_mut(&hash) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&hash)),
        }
        if counts.is_empty() {
            self.by_length.remove(&length);
        }
    }

    fn may_hold(&self, key: &[u8]) -> bool {
        (self.by_length.range(..=key.len()))
            .any(|(length, counts)| counts.contains_key(&self.hasher.hash_one(&key[..*length])))
    }
}

type Tree<V> = Option<Box<Node<V>>>;

struct Node<V> {
    start: Box<[u8]>,
    end: End,
    /// The greatest end in this subtree.
    reach: End,
    priority: u64,
    value: V,
    left: Tree<V>,
    right: Tree<V>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum End {
    Before(Arc<[u8]>),
    Open,
}

impl End {
    fn is_above(&self, key: &[u8]) -> bool {
        match self {
            Self::Before(end) => **end > *key,
            Self::Open => true,
        }
    }
}

impl<V> Default for RangeIndex<V> {
    fn default() -> Self {
        Self { keys: BTreeMap::new(), ranges: None, priorities: Default::default(), stems: Stems::default() }
    }
}

impl<V> RangeIndex<V> {
    /// The value of exactly this range, which `make` gives if it has none.
    pub fn get_or_insert_with(&mut self, range: &KeyRange, make: impl FnOnce() -> V) -> &mut V {
        if let Some(key) = sole_key(range) {
            return self.keys.entry(key.to_vec()).or_insert_with(|| {
                self.stems.add(range);
                make()
            });
        }
        if find(&mut self.ranges, range).is_none() {
            self.stems.add(range);
            let end = if range.end().is_empty() { End::Open } else { End::Before(range.end().into()) };
            let node = Node {
                start: range.start().into(),
                reach: end.clone(),
                end,
                priority: self.priorities.hash_one((range.start(), range.end())),
                value: make(),
                left: None,
                right: None,
            };
            let (below, _, above) = split(self.ranges.take(), range);
            self.ranges = join(join(below, Some(Box::new(node))), above);
        }
        find(&mut self.ranges, range).expect("it was there, or has been added")
    }

    /// The value of exactly this range.
    pub fn get_mut(&mut self, range: &KeyRange) -> Option<&mut V> {
        match sole_key(range) {
            Some(key) => self.keys.get_mut(key),
            None => find(&mut self.ranges, range),
        }
    }

    pub fn remove(&mut self, range: &KeyRange) -> Option<V> {
        let found = if let Some(key) = sole_key(range) {
            self.keys.remove(key)
        } else {
            let (below, found, above) = split(self.ranges.take(), range);
            self.ranges = join(below, above);
            found
        };
        found.inspect(|_| self.stems.remove(range))
    }

    /// Visits the value of each range that holds `key`.
    pub fn containing(&self, key: &[u8], mut visit: impl FnMut(&V)) {
        if self.stems.may_hold(key) {
            self.keys.get(key).into_iter().for_each(&mut visit);
            search(&self.ranges, key, &|start| start <= key, &mut visit);
        }
    }

    /// Visits the value of each range that has a key in common with `start..end`. An empty bound is open.
    pub fn overlapping(&self, start: &[u8], end: &[u8], mut visit: impl FnMut(&V)) {
        let is_before_end = |key: &[u8]| end.is_empty() || key < end;
        if is_before_end(start) {
            let keys = self.keys.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
            keys.take_while(|(key, _)| is_before_end(key)).for_each(|(_, value)| visit(value));
            search(&self.ranges, start, &is_before_end, &mut visit);
        }
    }
}

fn sole_key(range: &KeyRange) -> Option<&[u8]> {
    range.end().strip_suffix(&[0]).filter(|key| *key == range.start())
}

impl<V> Node<V> {
    /// Where `range` lies from here.
    fn locate(&self, range: &KeyRange) -> Ordering {
        let end = if let End::Before(end) = &self.end { &**end } else { &[] };
        (range.start(), range.end()).cmp(&(&self.start, end))
    }

    fn with_reach(mut self: Box<Self>) -> Tree<V> {
        let children = self.left.iter().chain(&self.right);
        self.reach = children.map(|child| &child.reach).fold(&self.end, Ord::max).clone();
        Some(self)
    }
}

fn find<'a, V>(tree: &'a mut Tree<V>, range: &KeyRange) -> Option<&'a mut V> {
    let node = tree.as_mut()?;
    match node.locate(range) {
        Ordering::Less => find(&mut node.left, range),
        Ordering::Equal => Some(&mut node.value),
        Ordering::Greater => find(&mut node.right, range),
    }
}

/// Visits the ranges that end above `low`, and whose start is `early_enough`.
fn search<V>(tree: &Tree<V>, low: &[u8], early_enough: &impl Fn(&[u8]) -> bool, visit: &mut impl FnMut(&V)) {
    let Some(node) = tree.as_ref().filter(|node| node.reach.is_above(low)) else { return };
    search(&node.left, low, early_enough, visit);
    if early_enough(&node.start) {
        if node.end.is_above(low) && node.end.is_above(&node.start) {
            visit(&node.value);
        }
        search(&node.right, low, early_enough, visit);
    }
}

/// What sorts below `range`, its own value, and what sorts above it.
fn split<V>(tree: Tree<V>, range: &KeyRange) -> (Tree<V>, Option<V>, Tree<V>) {
    let Some(mut node) = tree else { return (None, None, None) };
    match node.locate(range) {
        Ordering::Less => {
            let (below, found, above) = split(node.left.take(), range);
            node.left = above;
            (below, found, node.with_reach())
        }
        Ordering::Equal => (node.left, Some(node.value), node.right),
        Ordering::Greater => {
            let (below, found, above) = split(node.right.take(), range);
            node.right = below;
            (node.with_reach(), found, above)
        }
    }
}

fn join<V>(below: Tree<V>, above: Tree<V>) -> Tree<V> {
    match (below, above) {
        (Some(mut below), Some(above)) if below.priority > above.priority => {
            below.right = join(below.right.take(), Some(above));
            below.with_reach()
        }
        (below @ Some(_), Some(mut above)) => {
            above.left = join(below, above.left.take());
            above.with_reach()
        }
        (below, above) => below.or(above),
    }
}

#[test]
fn it_finds_what_a_list_of_the_ranges_would() {
    let mut rng = fastrand::Rng::with_seed(1);
    let bound = |rng: &mut fastrand::Rng| (0..rng.u8(..4)).map(|_| rng.u8(..3)).collect::<Vec<_>>();
    let range = |rng: &mut fastrand::Rng| match (bound(rng), rng.u8(..3)) {
        (key, 0) => KeyRange::new(key.clone(), [key, vec![0]].concat()),
        (start, _) => KeyRange::new(start, bound(rng)),
    };
    let (mut index, mut list) = (RangeIndex::default(), Vec::<(KeyRange, u32)>::new());
    for number in 0..4000 {
        let changed = range(&mut rng);
        let place = list.iter().position(|(other, _)| *other == changed);
        if rng.bool() {
            assert_eq!(index.remove(&changed), place.map(|place| list.remove(place).1));
        } else {
            let value = *index.get_or_insert_with(&changed, || number);
            assert_eq!(value, place.map_or(number, |place| list[place].1));
            list.extend(place.is_none().then_some((changed, number)));
        }
        let (key, sought) = (bound(&mut rng), range(&mut rng));
        let (mut containing, mut overlapping) = (Vec::new(), Vec::new());
        index.containing(&key, |value| containing.push(*value));
        index.overlapping(sought.start(), sought.end(), |value| overlapping.push(*value));
        containing.sort();
        overlapping.sort();
        let listed = |wanted: &dyn Fn(&KeyRange) -> bool| -> Vec<_> {
            list.iter().filter(|(range, _)| wanted(range)).map(|(_, value)| *value).collect()
        };
        assert_eq!(containing, listed(&|range| range.contains(&key)));
        assert_eq!(overlapping, listed(&|range| !range.intersection(&sought).is_empty()));
    }
}

#[test]
fn a_few_narrow_ranges_are_found_whatever_their_stems() {
    let mut rng = fastrand::Rng::with_seed(2);
    let extended = |rng: &mut fastrand::Rng, stem: &[u8]| -> Vec<u8> {
        stem.iter().copied().chain((0..rng.u8(..3)).map(|_| rng.u8(..2))).collect()
    };
    let (mut index, mut list) = (RangeIndex::default(), Vec::<KeyRange>::new());
    for _ in 0..4000 {
        let stem = vec![rng.u8(..2); rng.usize(..80)];
        let start = extended(&mut rng, &stem);
        let end = if rng.bool() { [&start[..], &[0]].concat() } else { extended(&mut rng, &stem) };
        let range = KeyRange::new(start, end);
        index.get_or_insert_with(&range, || ());
        if !list.contains(&range) {
            list.push(range);
        }
        if list.len() > 4 {
            assert!(index.remove(&list.swap_remove(rng.usize(..list.len()))).is_some());
        }
        let near = list[rng.usize(..list.len())].start();
        let (key, mut found) = (extended(&mut rng, near), 0);
        index.containing(&key, |()| found += 1);
        assert_eq!(found, list.iter().filter(|range| range.contains(&key)).count());
    }
    list.iter().for_each(|range| assert!(index.remove(range).is_some()));
    assert!(index.stems.by_length.is_empty());
}
