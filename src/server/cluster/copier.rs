//! Fetches a copy of the store from another member, on a thread of its own, into a file that has no name yet.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::Dialled;
use crate::admin::validate_disk;
use crate::cluster::call::{Answer, Question, malformed};
use crate::cluster::copy::Sink;
use crate::disk::NewFile;
use crate::format::{Applied, Membership};
use crate::model::{Error, ErrorKind, ReadMode, Result};
use crate::server::settings::Policy;

/// The source may have to finish a checkpoint first.
const PIECE_TIME: Duration = Duration::from_secs(120);

pub struct Copied {
    file: NewFile,
    sink: Sink,
    pub applied: Applied,
}

/// It gives up once `is_wanted` says no.
pub fn fetch(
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
