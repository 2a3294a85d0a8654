//! `jubed`: serves one store until it is told to stop.

mod allocator;
mod flags;
mod process;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use jube::server::{self, Log, Prepared};
use jube::{Error, ErrorKind, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing::{error, info};

use crate::flags::Flags;

fn main() -> ExitCode {
    process::tune_allocator();
    jube::explain_bus_errors();
    process::raise_open_files_limit();
    let flags = Flags::parse();
    let Err(error) = (if flags.check { check(&flags) } else { serve(&flags) }) else {
        Log::finish("");
        return ExitCode::SUCCESS;
    };
    Log::finish(&format!("jubed: {error}\n"));
    ExitCode::from(match error.kind() {
        ErrorKind::BadRequest => 2,
        ErrorKind::Corrupt | ErrorKind::NotAStore => 3,
        _ => 4,
    })
}

fn check(flags: &Flags) -> Result<()> {
    let config = flags.config()?;
    let _ = process::start_log(config.log_level)?;
    server::check(&config)?;
    let _ = writeln!(io::stdout(), "The settings are valid.");
    Ok(())
}

fn serve(flags: &Flags) -> Result<()> {
    let no_signals = |cause| Error::new(ErrorKind::Io, format!("cannot handle signals: {cause}"));
    // With SIGXFSZ handled, a write past the limit on file size is an error and not the end.
    let mut signals = Signals::new([SIGHUP, SIGXFSZ]).map_err(no_signals)?;
    let config = flags.config()?;
    let set_log_level = process::start_log(config.log_level)?;
    info!("jubed {} opens {}", env!("CARGO_PKG_VERSION"), config.file.display());

    // Until the store is open these two end the process at once, which creation and recovery both survive.
    let prepared = Prepared::new(config)?;
    signals.add_signal(SIGTERM).and_then(|()| signals.add_signal(SIGINT)).map_err(no_signals)?;
    let ended = signals.handle();
    let server = prepared.listen(move || ended.close())?;

    for signal in signals.forever() {
        match signal {
            SIGHUP => {
                match flags.config().and_then(|config| server.reload(&config).map(|()| config.log_level)) {
                    Ok(level) => {
                        set_log_level(level);
                        info!("reloaded the settings");
                    }
                    Err(error) => error!("kept the old settings: {error}"),
                }
            }
            SIGXFSZ => {}
            _ => break,
        }
    }
    info!("stopping");
    server.stop()?;
    info!("stopped cleanly");
    Ok(())
}
