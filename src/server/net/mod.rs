//! Sockets, with TCP, TLS and Unix made alike. Nothing here knows the protocol or blocks.

pub mod foreign;
mod listener;
mod stream;

pub use listener::{Listener, Port};
pub use stream::{Socket, Stream};
