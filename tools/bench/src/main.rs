//! Measures Jube beside its peers. `docs/benchmark.md` gives the method.
//!
//! `suites` say what is measured. They drive the embedded `engines` directly and the `servers` through
//! `net`, in alternating `turns`, and hand rows to `report`.

mod bench;
mod cgroup;
mod data;
mod engines;
mod fio;
mod flags;
mod interrupt;
mod machine;
mod mix;
mod net;
mod report;
mod servers;
mod suites;
mod turns;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::flags::Flags;
use crate::servers::FjallServer;

fn main() -> ExitCode {
    let Err(error) = run(Flags::read()) else { return ExitCode::SUCCESS };
    eprintln!("jube-bench: {error:#}");
    ExitCode::FAILURE
}

fn run(flags: Flags) -> Result<()> {
    if let Some(address) = flags.serve_fjall {
        return FjallServer::serve(address, flags.memory_bytes());
    }
    let names = suites::names();
    if flags.list {
        println!("{}", names.join("\n"));
        return Ok(());
    }
    for choice in &flags.workloads {
        let known = names.iter().any(|name| flags::selects(choice, name));
        ensure!(known, "no workload is called {choice:?}; --list shows them all");
    }
    interrupt::catch()?;
    turns::allow_repeats(Duration::from_secs(flags.repeats.into()));
    let bench = Bench::new(flags)?;
    if bench.flags.write_docs {
        bench.check_docs(&names)?;
    }
    if !bench.flags.report {
        suites::run(&bench)?;
    }
    bench.publish(&names)
}
