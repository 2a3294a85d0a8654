//! A disk that notices when its file is no longer the store's own, and refuses to go on with it. Without
//! this, commits would be acknowledged into a file that the next start does not find, or written over
//! another store.
//!
//! It looks before every superblock is written, before any other write if the last look is a quarter of a
//! second old, and whenever it is asked.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Disk, FileDisk, Standing};
use crate::model::{Error, ErrorKind};
use crate::sync::{Mutex, Unpoisoned};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const SAMPLE_BYTES: usize = 48;
const MAX_SAMPLES: usize = 8;

/// Whether the second of two fronts of a file has a superblock that the writer of the first did not write.
pub type IsForeign = fn(&[u8], &[u8]) -> bool;

pub struct Guarded {
    disk: Arc<FileDisk>,
    /// `None` for a file that had no name to begin with.
    path: Option<PathBuf>,
    front_bytes: u64,
    is_foreign: IsForeign,
    /// Held while the front is read or written, so that a look never sees half of the store's own switch.
    known: Mutex<Known>,
    recent: Mutex<Recent>,
}

struct Known {
    /// The header and superblocks as the store left them. Empty once a write of them has failed.
    front: Vec<u8>,
    len: u64,
    /// The worst that was found. A file that comes back has still missed what was refused.
    standing: Standing,
}

struct Recent {
    looked_at: Instant,
    /// How some log writes since the last switch began: the latest, and the last before each look.
    samples: Vec<(u64, [u8; SAMPLE_BYTES])>,
}

impl Guarded {
    /// The store takes up `len` bytes, of which the first `front_bytes` are its header and superblocks.
    pub fn new(
        disk: Arc<FileDisk>,
        path: &Path,
        len: u64,
        front_bytes: u64,
        is_foreign: IsForeign,
    ) -> io::Result<Self> {
        let mut front = vec![0; front_bytes as usize];
        disk.read_unmapped(0, &mut front)?;
        Ok(Self {
            disk,
            path: path.canonicalize().ok(),
            front_bytes,
            is_foreign,
            known: Mutex::new(Known { front, len, standing: Standing::Own }),
            recent: Mutex::new(Recent { looked_at: Instant::now(), samples: Vec::new() }),
        })
    }

    /// An error if the file is not the store's own. What cannot be found out proves nothing.
    fn look(&self, known: &mut Known) -> io::Result<()> {
        let because = |what| Error::new(ErrorKind::Io, format!("{} {what} while it was open", self.name()));
        if !matches!(known.standing, Standing::Overwritten(_))
            && let Some(what) = self.foreign_change(known)
        {
            known.standing = Standing::Overwritten(because(what));
        } else if matches!(known.standing, Standing::Own)
            && let Some(what) = self.path.as_ref().and_then(|path| self.disk.departure_from(path))
        {
            known.standing = Standing::Moved(because(what));
        }
        known.standing.loss().map_or(Ok(()), |loss| Err(io::Error::other(loss.clone())))
    }

    fn foreign_change(&self, known: &Known) -> Option<&'static str> {
        if self.disk.len().is_ok_and(|len| len < known.len) {
            return Some("was cut short or overwritten");
        }
        let mut found = vec![0; known.front.len()];
        self.disk.read_unmapped(0, &mut found).ok()?;
        (found != known.front && (self.is_foreign)(&known.front, &found))
            .then_some("was overwritten with another store, or with a copy of itself,")
    }

    fn name(&self) -> String {
        self.path.as_ref().map_or_else(|| "the file".to_owned(), |path| format!("the file {path:?}"))
    }

    fn write_with(
        &self,
        offset: u64,
        bytes: &[u8],
        write: fn(&FileDisk, u64, &[u8]) -> io::Result<usize>,
    ) -> io::Result<(usize, bool)> {
        if offset < self.front_bytes {
            return Ok((self.write_front(offset as usize, bytes, write)?, false));
        }
        let looks = self.recent.lock().unpoisoned().is_due();
        // Whoever holds the lock is looking, or has just looked.
        if looks && let Ok(mut known) = self.known.try_lock() {
            self.look(&mut known)?;
        }
        Ok((write(&self.disk, offset, bytes)?, looks))
    }

    fn write_front(
        &self,
        offset: usize,
        bytes: &[u8],
        write: fn(&FileDisk, u64, &[u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut known = self.known.lock().unpoisoned();
        self.look(&mut known)?;
        let written = write(&self.disk, offset as u64, bytes).inspect_err(|_| known.front.clear())?;
        known.front.iter_mut().skip(offset).zip(&bytes[..written]).for_each(|(old, new)| *old = *new);
        // From here on the log's pages may be used again.
        self.recent.lock().unpoisoned().samples.clear();
        Ok(written)
    }
}

impl Recent {
    fn is_due(&mut self) -> bool {
        let now = Instant::now();
        let is_due = now.duration_since(self.looked_at) >= LOOK_EVERY;
        if is_due {
            self.looked_at = now;
        }
        is_due
    }
}

impl Disk for Guarded {
    fn len(&self) -> io::Result<u64> {
        self.disk.len()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read(offset, buffer)
    }

    fn read_unmapped(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read_unmapped(offset, buffer)
    }

    fn read_stretch(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read_stretch(offset, buffer)
    }

    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.disk.read_at_once(offset, buffer)
    }

    fn start_read(&self, offset: u64, len: usize) {
        self.disk.start_read(offset, len);
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.write_with(offset, bytes, FileDisk::write)?.0)
    }

    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        let (written, looked) = self.write_with(offset, bytes, FileDisk::write_durably)?;
        if let Some(start) = bytes[..written].first_chunk().filter(|_| offset >= self.front_bytes) {
            let samples = &mut self.recent.lock().unpoisoned().samples;
            if !looked || samples.len() == MAX_SAMPLES {
                samples.pop();
            }
            samples.push((offset, *start));
        }
        Ok(written)
    }

    fn start_write_back(&self) {
        self.disk.start_write_back();
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync()
    }

    fn extend(&self, len: u64) -> io::Result<()> {
        self.look(&mut self.known.lock().unpoisoned())?;
        self.disk.extend(len)?;
        self.known.lock().unpoisoned().len = len;
        Ok(())
    }

    fn release(&self) {
        self.disk.release();
    }

    fn standing(&self) -> Standing {
        let mut known = self.known.lock().unpoisoned();
        // The outcome is in `known`.
        let _ = self.look(&mut known);
        known.standing.clone()
    }

    fn has_lost_log_writes(&self) -> bool {
        let _no_switch = self.known.lock().unpoisoned();
        let mut recent = self.recent.lock().unpoisoned();
        let samples = recent.samples.clone();
        recent.samples.drain(..samples.len().saturating_sub(1));
        drop(recent);
        samples.iter().any(|(offset, written)| {
            let mut found = [0; SAMPLE_BYTES];
            self.disk.read_unmapped(*offset, &mut found).is_ok() && found != *written
        })
    }
}
