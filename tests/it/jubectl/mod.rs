//! `jubectl` as a process, on files, servers, pipes and terminals.

mod backup;
mod cluster;
mod conventions;
mod export;
mod habits;
mod import;
mod import_json;
mod import_redis;
mod import_tables;
mod keys;
mod locks;
mod maintenance;
mod queues;
mod scripts;
mod server;
mod terminal;
