//! `jubectl` as a process, on files, servers, pipes and terminals.

mod backup;
mod conventions;
mod export;
mod import;
mod keys;
mod maintenance;
mod scripts;
mod server;
mod terminal;
