//! What the operator decides: the config file, access tokens and certificates. Nothing here serves.

mod access;
mod address;
mod config;
mod document;
mod memory;
mod policy;
#[cfg(test)]
mod tests;
mod tls;

pub use access::Grant;
pub use address::{Address, host_of, member_address};
pub use config::Config;
pub use memory::fit_options;
pub use policy::Policy;
