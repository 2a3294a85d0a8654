//! The simulator: the real engine on a simulated disk and clock, held against a model. One seed decides
//! all that happens, and there is one thread, so every failure replays. See `docs/testing.md`.

mod clock;
mod clock_reset;
#[cfg(feature = "cluster")]
mod cluster;
mod concurrency;
mod disk;
mod harsh;
mod kind;
mod model;
mod operator;
mod periodic;
mod repair;
mod restart;
mod rules;
mod runs;
mod semantics;
mod steps;
mod transactions;
mod views;
mod watcher;
mod workload;
mod world;
