//! Joining a cluster: asking for an id, and making a file that has it.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::Dialled;
use crate::clock::{Clock, SystemClock};
use crate::cluster::call::{Answer, Question, malformed};
use crate::cluster::setup::create_joiner;
use crate::disk::NewFile;
use crate::format::{Header, Identity};
use crate::model::{Error, ErrorKind, Layout, Options, ReadMode, Result, check_layout};
use crate::server::settings::{Config, Policy};
use crate::store::Store;

/// Enough for the others to start, to elect a leader, and to miss a member that this one replaces.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(250);
const LEAST_FILE_BYTES: u64 = 16 << 20;

/// Makes `config.file` that of a new member at `own`, of the cluster that the server at `known` is in.
pub fn join(config: &Config, policy: &Policy, known: &str, own: &str) -> Result<()> {
    let is_there = config.file.symlink_metadata().is_ok();
    if is_there {
        check_empty(config)?;
    }
    // The copy has the leader's size, or this file's if that is more.
    let size = Some(config.options.layout.size).filter(|&size| size != Layout::default().size);
    let layout = Layout { size: size.unwrap_or(LEAST_FILE_BYTES), ..Layout::default() };
    check_layout(&layout)?;
    let header = Header::plan(&layout, Identity::random(SystemClock.wall_micros() / 1000)?)?;
    let file = NewFile::create(&config.file, is_there)?;

    let (question, since, mut has_warned) = (Question::Join { addr: own.into() }, Instant::now(), false);
    let answer = loop {
        match Dialled::as_peer(known, policy).and_then(|mut member| member.ask(&question, PATIENCE)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Busy)
                    && since.elapsed() < PATIENCE =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!("cannot join yet, and keeps trying for {} s: {error}", PATIENCE.as_secs());
                }
                thread::sleep(PAUSE);
            }
            outcome => break outcome.map_err(|error| error.about("cannot join"))?,
        }
    };
    let Answer::Joined { cluster, id, state } = answer else { return Err(malformed()) };
    create_joiner(Arc::new(file.disk(ReadMode::Pread)?), header, cluster, id, state)?;
    info!("joined the cluster of {known}, as {own}");
    file.publish()
}

fn check_empty(config: &Config) -> Result<()> {
    let options = Options { read_only: true, ..config.options.clone() };
    let found = Store::open_with(&config.file, &options)?.info()?;
    if found.keys == 0 && found.snapshots == 0 {
        return Ok(());
    }
    let problem = "it holds data of its own, which joining would replace; move it away, or name another file";
    Err(Error::bad_request(problem).about(config.file.display()))
}
