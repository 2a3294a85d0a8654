//! A real `jubed`, as its clients and its operator meet it.

mod access;
mod bounds;
mod exactly_once;
mod lifecycle;
pub mod operations;
mod protocol;
mod slow_requests;
mod surroundings;
mod waiting;
mod watch;
mod writer;
