//! The network client. A reply is never taken for another request's, because a connection on which
//! anything went wrong is closed; and a write is never made twice, because it is resent only under
//! its retry token, while the server still remembers that.

mod address;
mod call;
mod cluster;
mod connection;
mod dialer;
mod endpoint;
mod handle;
mod lane;
mod lookout;
mod members;
mod options;
mod owner;
mod pool;
mod slice;
mod standing;
mod stream;
mod view;
mod watch;

pub use address::DEFAULT_ADDR;
pub use handle::Client;
pub use options::ClientOptions;
