//! Fetches a copy of the store from another member, on a thread of its own, into a file that has no name yet.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded};
use tracing::{error, info};

use super::{Dialled, Front};
use crate::admin::validate_disk;
use crate::cluster::Member;
use crate::cluster::call::{Answer, Question, malformed};
use crate::cluster::copy::Sink;
use crate::disk::NewFile;
use crate::format::{Applied, Membership};
use crate::model::{Error, ErrorKind, ReadMode, Result};
use crate::server::settings::Policy;
use crate::server::threads;

const AGAIN_AFTER: Duration = Duration::from_secs(1);
/// The source may have to finish a checkpoint first.
const PIECE_TIME: Duration = Duration::from_secs(120);

pub struct Copied {
    file: NewFile,
    sink: Sink,
    applied: Applied,
}

pub struct Copier {
    cluster: u64,
    front: Arc<dyn Front>,
    path: PathBuf,
    /// The copy that is being fetched, for as long as the token is held.
    fetching: Option<(Receiver<Result<Copied>>, Arc<()>)>,
    fetched: Option<Copied>,
    due: Instant,
}

impl Copier {
    pub fn new(cluster: u64, front: Arc<dyn Front>, path: PathBuf) -> Self {
        Self { cluster, front, path, fetching: None, fetched: None, due: Instant::now() }
    }

    /// Fetches from `source` for as long as there is one. Gives the copy once it should take the file's place.
    pub fn step(&mut self, member: &Member, source: Option<&str>) -> Result<Option<Copied>> {
        if let Some((outcome, _)) = self.fetching.take_if(|(outcome, _)| !outcome.is_empty()) {
            self.due = Instant::now() + AGAIN_AFTER;
            let logged = |it: Result<Copied>| it.inspect_err(|error| error!("the copy failed: {error}")).ok();
            self.fetched = outcome.recv().ok().and_then(logged);
        }
        match self.fetched.as_ref().and_then(|copied| member.wants_copy(&copied.applied)) {
            Some(true) => return Ok(self.fetched.take()),
            Some(false) => self.fetched = None,
            None => {}
        }
        match source {
            None => self.fetching = None,
            Some(addr) if self.fetching.is_none() && self.fetched.is_none() && Instant::now() >= self.due => {
                self.start(addr.into())?
            }
            Some(_) => {}
        }
        Ok(None)
    }

    fn start(&mut self, addr: String) -> Result<()> {
        info!("copying the store from {addr}");
        let ((done, outcome), wanted) = (bounded(1), Arc::new(()));
        let (cluster, policy, path) = (self.cluster, self.front.policy(), self.path.clone());
        let token = Arc::downgrade(&wanted);
        let work =
            move || drop(done.send(fetch(&addr, cluster, &policy, &path, || token.strong_count() > 0)));
        threads::spawn("jube-copier", work)?;
        self.fetching = Some((outcome, wanted));
        Ok(())
    }
}

/// It gives up once `is_wanted` says no.
fn fetch(
    addr: &str,
    cluster: u64,
    policy: &Policy,
    path: &Path,
    is_wanted: impl Fn() -> bool,
) -> Result<Copied> {
    let mut source = Dialled::as_peer(addr, policy)?;
    let file = NewFile::in_place_of_own(path)?;
    let disk = Arc::new(file.disk(ReadMode::Pread)?);
    let (mut sink, mut is_validated) = (Sink::new(disk.clone()), false);
    while is_wanted() {
        let Answer::Pages(pages) = source.ask(&Question::Copy { cluster }, PIECE_TIME)? else {
            return Err(malformed());
        };
        if pages.ends_copy {
            let applied = sink.membership().ok_or_else(malformed)?.applied.clone();
            return Ok(Copied { file, sink, applied });
        }
        sink.take(&pages)?;
        // Old damage must not spread. Later passes have only pages that were just written, and must be quick.
        if pages.ends_pass
            && !std::mem::replace(&mut is_validated, true)
            && let Some(fault) = validate_disk(disk.clone(), &mut |_, _| ())?.faults.first()
        {
            let advice = "run \"jubectl validate\" there, and \"jubectl cluster transfer\" to a sound member";
            return Err(Error::corrupt(format!(
                "the store at {addr} is damaged ({}); {advice}",
                fault.problem
            )));
        }
    }
    Err(Error::new(ErrorKind::Busy, "the copy is no longer needed"))
}

impl Copied {
    /// Puts it in the place of the file of `own`, which nothing writes any more.
    pub fn install(self, own: &Membership) -> Result<()> {
        self.sink.finish(own)?;
        self.file.publish()
    }
}
