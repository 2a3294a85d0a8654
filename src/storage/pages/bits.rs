//! A set of pages, one bit each.

use crate::format::PageRange;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bits {
    pub(super) words: Vec<u64>,
}

impl Bits {
    pub fn new(pages: u64) -> Self {
        Self { words: vec![0; pages.div_ceil(64) as usize] }
    }

    pub fn grow(&mut self, pages: u64) {
        self.words.resize(self.words.len().max(pages.div_ceil(64) as usize), 0);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    #[inline]
    pub fn contains(&self, page: u64) -> bool {
        self.words.get((page / 64) as usize).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    pub fn insert(&mut self, pages: PageRange) {
        masks(pages).for_each(|(index, mask)| self.words[index] |= mask);
    }

    pub fn remove(&mut self, pages: PageRange) {
        masks(pages).for_each(|(index, mask)| self.words[index] &= !mask);
    }

    pub fn insert_all(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= !other);
    }

    pub fn count(&self, pages: PageRange) -> u64 {
        masks(pages).map(|(index, mask)| u64::from((self.words[index] & mask).count_ones())).sum()
    }

    pub fn count_absent(&self, pages: PageRange) -> u64 {
        pages.end - pages.start - self.count(pages)
    }

    /// The stretches of pages that are in this set and not in `other`, in order.
    pub fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = PageRange> + 'a {
        let words = self.words.iter().zip(other.words.iter().chain(std::iter::repeat(&0)));
        let words = (0..).step_by(64).zip(words.map(|(own, other)| own & !other));
        let mut pages = words
            .filter(|(_, word)| *word != 0)
            .flat_map(|(first, word)| {
                (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| first + bit)
            })
            .peekable();
        std::iter::from_fn(move || {
            let mut stretch = pages.next().map(|first| first..first + 1)?;
            while pages.next_if_eq(&stretch.end).is_some() {
                stretch.end += 1;
            }
            Some(stretch)
        })
    }

    pub fn first_absent(&self, pages: PageRange) -> Option<u64> {
        self.first_of(pages, |word| !word)
    }

    pub fn first_present(&self, pages: PageRange) -> Option<u64> {
        self.first_of(pages, |word| word)
    }

    #[inline]
    fn first_of(&self, pages: PageRange, wanted: impl Fn(u64) -> u64) -> Option<u64> {
        masks(pages).find_map(|(index, mask)| {
            let found = wanted(self.words[index]) & mask;
            (found != 0).then(|| index as u64 * 64 + u64::from(found.trailing_zeros()))
        })
    }
}

/// The words that `pages` touch, each with the bits that they take of it.
fn masks(pages: PageRange) -> impl Iterator<Item = (usize, u64)> {
    let words = if pages.is_empty() { 0..0 } else { pages.start / 64..pages.end.div_ceil(64) };
    words.map(move |word| {
        let skipped = pages.start.saturating_sub(word * 64);
        let unreached = (word * 64 + 64).saturating_sub(pages.end);
        (word as usize, u64::MAX << skipped & u64::MAX >> unreached)
    })
}
