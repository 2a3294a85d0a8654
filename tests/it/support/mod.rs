//! What the tests share.

pub mod certificates;
pub mod raw;
pub mod server;
