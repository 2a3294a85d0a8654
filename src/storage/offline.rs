//! What the tools in `admin` may use. They work on a file that no store has open, page by page.

pub use super::checkpoint::growth::pages_after_growth;
#[cfg(any(test, fuzzing))]
pub use super::log::GroupHeader;
pub use super::log::{Ending, Ring, Survey};
pub use super::pages::{Bitmap, Bits, CacheKey, ExtentList, Fetch, Node, Pager, page, value_of};
pub use super::read::count_stored_keys;
pub use super::record::{Extent, MAX_EXTENT_BYTES};
pub use super::recovery::{advise_repair, build_metadata, create_with, revision_after_loss};
pub use super::space::reserve_pages;
pub use super::tree::{Builder, Pages, Sharing};
pub use super::version::{
    MANIFEST_KEY, NextVersion, Snapshots, needs_repair, read_manifest, read_snapshots, read_unmerged,
    write_zeros,
};
#[cfg(test)]
pub use super::{recovery::REVISIONS_SKIPPED, tree::Tree};
