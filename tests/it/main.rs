//! Every integration test, in one binary so that it is linked once.

#![allow(clippy::unwrap_used)]

mod admin;
mod api;
#[cfg(feature = "cluster")]
mod cluster;
mod jubectl;
mod server;
mod support;
