//! The space budget: what is free, what pending changes may need, and so whether a commit is `Full`. It is
//! arithmetic, and holds no state of the store.
//!
//! A commit is accepted only if its checkpoint is sure to fit at every step. `footprint` sums its changes up,
//! `bound` says how many pages that can add to a tree, and `budget` holds this against the free pages. Where the
//! bound is too coarse to refuse by, `dry_run` has the last word.

mod bound;
mod budget;
pub mod dry_run;
mod footprint;
#[cfg(test)]
mod tests;

pub use budget::{Budget, MIN_STEP_PAGES, reserve_pages};
pub use footprint::Footprint;
