//! Committed changes that are in the log and not yet in the tree. Revisions alone decide which change
//! wins, within a layer and between layers.

mod cells;
mod deleted;
mod layer;
mod order;

pub use deleted::Deleted;
pub use layer::{Found, Layer, Sorted};
