//! Work on the file of a store that is not open.

pub use crate::disk::NewFile;
