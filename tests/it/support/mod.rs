//! What the tests share.

pub mod both;
pub mod certificates;
pub mod cluster;
pub mod fixtures;
pub mod jubectl;
pub mod member;
pub mod proxy;
pub mod raw;
pub mod server;
pub mod store;
