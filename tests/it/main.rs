//! Every integration test, in one binary so that it is linked once.

#![allow(clippy::unwrap_used)]

mod admin;
mod api;
mod jubectl;
mod server;
mod support;
