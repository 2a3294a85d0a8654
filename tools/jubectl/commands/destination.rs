//! Where an export or a backup goes. A file appears whole or not at all, and never replaces a store.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use jube::admin::{self, NewFile};
use jube::{ErrorKind, Snapshot};
use serde_json::json;

use crate::compression::Compression;
use crate::failure::{Exit, Failure, Result};
use crate::terminal::{self, Output, Progress, words};

pub struct Destination {
    sink: Sink,
    compression: Option<Compression>,
}

enum Sink {
    StandardOutput,
    /// A pipe or a device, which is written to and not replaced.
    Stream(File),
    File(NewFile),
}

impl Sink {
    fn open(path: &Path, force: bool) -> Result<Self> {
        let name = path.display();
        match fs::metadata(path) {
            _ if path.as_os_str() == "-" || path.as_os_str() == "/dev/stdout" => Ok(Self::StandardOutput),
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
}

impl Destination {
    /// `-` is standard output. A name that ends in `.gz` or `.zst` asks for compression.
    pub fn open(path: &Path, force: bool) -> Result<Self> {
        let sink = Sink::open(path, force)?;
        if path.extension().is_some_and(|ending| ["xz", "bz2", "lz4", "zip"].iter().any(|it| ending == *it)) {
            terminal::warn(format_args!("{} will not be compressed; only .gz and .zst are", path.display()));
        }
        Ok(Self { sink, compression: Compression::from_extension(path) })
    }

    pub fn is_standard_output(&self) -> bool {
        matches!(self.sink, Sink::StandardOutput)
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
        let sink: &mut dyn Write = match &mut self.sink {
            Sink::StandardOutput => out,
            Sink::Stream(stream) => stream,
            Sink::File(file) => file,
        };
        let keys = match self.compression {
            Some(compression) => compression.pack(sink, |sink| write(&snapshot, sink, &progress))?,
            None => write(&snapshot, sink, &progress)?,
        };
        sink.flush()?;
        match self.sink {
            Sink::StandardOutput => return Ok(()),
            Sink::Stream(_) => {}
            Sink::File(file) => file.publish()?,
        }
        let revision = snapshot.revision();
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
