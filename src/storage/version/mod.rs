//! The file as of one superblock switch: the version that is stored, who pins it, and the next one while it is
//! built. While a version is held, none of its pages is reused.

mod next;
mod output;
mod pins;
mod stored;

pub use next::NextVersion;
pub use output::{Output, Slice, write_zeros};
pub use pins::{Opened, Pin, Pins};
pub use stored::{
    MANIFEST_KEY, Snapshots, Version, needs_repair, read_manifest, read_snapshots, read_unmerged,
};
