//! Where an export or a backup goes. A file appears whole or not at all, and never replaces a store.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use jube::admin::{self, NewFile};
use jube::{ErrorKind, Snapshot};
use serde_json::json;

use crate::failure::{Exit, Failure, Result};
use crate::terminal::{Output, Progress, words};

pub enum Destination {
    StandardOutput,
    /// A pipe or a device, which is written to and not replaced.
    Stream(File),
    File(NewFile),
}

impl Destination {
    /// `-` is standard output.
    pub fn open(path: &Path, force: bool) -> Result<Self> {
        let name = path.display();
        match fs::metadata(path) {
            _ if path == "-" || path == "/dev/stdout" => Ok(Self::StandardOutput),
            Ok(found) if !found.is_file() => {
                let stream = File::options().write(true).open(path);
                stream.map(Self::Stream).map_err(|cause| Failure::io(format_args!("write to {name}"), cause))
            }
            Ok(_) if is_store(path) => Err(Failure::new(
                Exit::Other,
                format!("{name} is a Jube store; choose another name for the copy"),
            )),
            Ok(_) if !force => Err(exists(path)),
            _ => Ok(Self::File(NewFile::create(path, force)?)),
        }
    }

    pub fn is_standard_output(&self) -> bool {
        matches!(self, Self::StandardOutput)
    }

    /// Has `write` copy a snapshot here and count its keys, and reports the result.
    pub fn copy(
        mut self,
        snapshot: impl FnOnce() -> Result<Snapshot>,
        out: &mut Output,
        write: impl FnOnce(&Snapshot, &mut dyn Write, &Progress) -> Result<u64>,
    ) -> Result {
        let on_screen = self.is_standard_output() && out.is_terminal();
        let progress = if on_screen { Progress::hidden() } else { Progress::start("Copying") };
        let snapshot = snapshot()?;
        let sink: &mut dyn Write = match &mut self {
            Self::StandardOutput => out,
            Self::Stream(stream) => stream,
            Self::File(file) => file,
        };
        let (keys, revision) = (write(&snapshot, sink, &progress)?, snapshot.revision());
        sink.flush()?;
        match self {
            Self::StandardOutput => return Ok(()),
            Self::Stream(_) => {}
            Self::File(file) => file.publish()?,
        }
        drop(progress);
        let remark = format_args!("Copied {}, as of revision {revision}.", words::count(keys, "key"));
        out.done(&json!({ "keys": keys, "revision": revision }), remark)
    }
}

pub fn exists(path: &Path) -> Failure {
    Failure::new(Exit::Other, format!("{} exists already; add --force to replace it", path.display()))
}

/// A store that is damaged, newer or in use is still a store.
fn is_store(path: &Path) -> bool {
    admin::manifest(path)
        .err()
        .is_none_or(|error| !matches!(error.kind(), ErrorKind::NotAStore | ErrorKind::Io))
}
