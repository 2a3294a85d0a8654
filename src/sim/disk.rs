//! A disk that behaves as badly as a real one may. It keeps what reads see apart from what a power cut
//! would leave, and copies between the two only what was written.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, TryLockError};

use fastrand::Rng;
use nix::errno::Errno;

use crate::disk::Disk;
use crate::format::FIXED_PAGES;

const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    PowerCut,
    /// The process dies. What it wrote stays in the system's cache, for a later cut to lose.
    Kill,
    /// One call fails. A write is done in part, and a sync drops what was dirty.
    Failure,
    /// This and the rest go unreported.
    FlippedBit,
    LostWrite,
    MisplacedWrite,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Read,
    Write,
    /// A write over an earlier one. Losing it leaves something that looks sound.
    Rewrite,
    Other,
}

pub struct SimDisk(Mutex<Platter>);

pub struct Platter {
    rng: Rng,
    page_size: usize,
    seen: Vec<u8>,
    durable: Vec<u8>,
    durable_len: usize,
    dirty: Vec<Range<usize>>,
    /// What is to come, and the calls that it lets pass first.
    pub armed: Option<(Mishap, u64)>,
    pub short_writes: bool,
    /// The process is gone, so no call has any effect.
    pub down: bool,
    /// Since the process began: some call failed, and a write or a sync did.
    pub failed: bool,
    pub failed_writing: bool,
    /// Pages that were harmed without a word.
    pub damaged: Vec<u64>,
    pub cuts: u64,
    pub log_bytes: u64,
}

impl SimDisk {
    pub fn new(seed: u64, page_size: usize) -> Self {
        Self(Mutex::new(Platter {
            rng: Rng::with_seed(seed),
            page_size,
            seen: Vec::new(),
            durable: Vec::new(),
            durable_len: 0,
            dirty: Vec::new(),
            armed: None,
            short_writes: false,
            down: false,
            failed: false,
            failed_writing: false,
            damaged: Vec::new(),
            cuts: 0,
            log_bytes: 0,
        }))
    }

    pub fn platter(&self) -> MutexGuard<'_, Platter> {
        match self.0.try_lock() {
            Ok(platter) => platter,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => panic!("the simulator's one thread holds the disk already"),
        }
    }
}

impl Platter {
    pub fn cut_power(&mut self) {
        self.scatter_dirty();
        if self.rng.bool() {
            self.seen.truncate(self.durable_len);
            self.durable.truncate(self.durable_len);
        }
        (self.durable_len, self.down, self.cuts) = (self.seen.len(), true, self.cuts + 1);
    }

    /// A new process begins.
    pub fn boot(&mut self) {
        (self.down, self.failed, self.failed_writing) = (false, false, false);
    }

    pub fn image(&self) -> &[u8] {
        &self.seen
    }

    pub fn flip_bit(&mut self, offset: usize) {
        let bit = 1 << self.rng.u8(..8);
        self.seen[offset] ^= bit;
        self.durable[offset] ^= bit;
        self.damaged.push((offset / self.page_size) as u64);
    }

    /// Each dirty sector is kept, dropped or garbled.
    fn scatter_dirty(&mut self) {
        let kept = [0, 10, 50, 90, 100][self.rng.usize(..5)];
        let garbled = [0, 0, 3, 30][self.rng.usize(..4)];
        for range in std::mem::take(&mut self.dirty) {
            for start in (range.start / SECTOR * SECTOR..range.end).step_by(SECTOR) {
                let (seen, durable) =
                    (&mut self.seen[start..][..SECTOR], &mut self.durable[start..][..SECTOR]);
                if self.rng.u8(..100) < garbled {
                    self.rng.fill(durable);
                } else if self.rng.u8(..100) < kept {
                    durable.copy_from_slice(seen);
                }
                seen.copy_from_slice(durable);
            }
        }
    }

    /// Returns the mishap that falls on this call.
    fn begin(&mut self, call: Call) -> io::Result<Option<Mishap>> {
        if self.down {
            return Err(Errno::EIO.into());
        }
        assert!(call == Call::Read || !self.failed_writing, "the store went on writing after a failure");
        let Some((mishap, passing)) = &mut self.armed else { return Ok(None) };
        let applies = match mishap {
            Mishap::Failure => true,
            Mishap::PowerCut | Mishap::Kill => call != Call::Read,
            Mishap::LostWrite => call == Call::Rewrite,
            _ => matches!(call, Call::Write | Call::Rewrite),
        };
        if applies && *passing == 0 {
            return Ok(self.armed.take().map(|(mishap, _)| mishap));
        }
        *passing -= u64::from(applies);
        Ok(None)
    }

    fn end(&mut self, mishap: Option<Mishap>) -> io::Result<()> {
        match mishap {
            Some(Mishap::PowerCut) => self.cut_power(),
            Some(Mishap::Kill) => self.down = true,
            Some(Mishap::Failure) => {}
            _ => return Ok(()),
        }
        self.failed = true;
        Err(if self.rng.bool() { Errno::EIO } else { Errno::ENOSPC }.into())
    }

    fn write(&mut self, offset: usize, mut bytes: &[u8], durably: bool) -> io::Result<usize> {
        let is_blank = self.seen.get(offset..offset + 8) == Some(&[0; 8]);
        let mishap = self.begin(if is_blank { Call::Write } else { Call::Rewrite })?;
        assert!(offset + bytes.len() <= self.seen.len(), "a write at byte {offset} passes the file's end");
        if self.rng.u8(..4) == 0 && (self.short_writes || mishap == Some(Mishap::Kill)) {
            bytes = &bytes[..self.rng.usize(1..=bytes.len())];
        }
        let is_fixed = offset < FIXED_PAGES as usize * self.page_size;
        if durably && !is_fixed {
            self.log_bytes += bytes.len() as u64;
        }
        if let Some(Mishap::LostWrite | Mishap::MisplacedWrite) = mishap {
            bytes = &bytes[..bytes.len().min(self.page_size - offset % self.page_size)];
            self.damaged.push((offset / self.page_size) as u64);
        }
        match mishap {
            Some(Mishap::LostWrite) => {}
            Some(Mishap::MisplacedWrite) => {
                // One write does not take both superblocks.
                let first = if is_fixed { FIXED_PAGES as usize } else { 0 };
                let page = self.rng.usize(first..self.seen.len() / self.page_size);
                self.damaged.push(page as u64);
                self.put(page * self.page_size, bytes, true);
            }
            Some(Mishap::FlippedBit) => {
                self.put(offset, bytes, durably);
                let at = offset + self.rng.usize(..bytes.len());
                self.flip_bit(at);
            }
            _ => self.put(offset, bytes, durably && mishap.is_none()),
        }
        if mishap == Some(Mishap::Failure) {
            self.fail_writing();
        }
        self.end(mishap).map(|()| bytes.len())
    }

    pub fn put(&mut self, offset: usize, bytes: &[u8], durably: bool) {
        let range = offset..offset + bytes.len();
        self.seen[range.clone()].copy_from_slice(bytes);
        if durably { self.durable[range].copy_from_slice(bytes) } else { self.dirty.push(range) }
    }

    fn fail_writing(&mut self) {
        self.scatter_dirty();
        self.failed_writing = true;
    }
}

impl Disk for SimDisk {
    fn len(&self) -> io::Result<u64> {
        let mut platter = self.platter();
        let mishap = platter.begin(Call::Read)?;
        platter.end(mishap).map(|()| platter.seen.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut platter = self.platter();
        let mishap = platter.begin(Call::Read)?;
        platter.end(mishap)?;
        let bytes = platter.seen.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    /// The kernel's cache lacks a third of the pages.
    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        !offset.is_multiple_of(3) && self.read(offset, buffer).is_ok()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        self.platter().write(offset as usize, bytes, false)
    }

    fn write_durably(&self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
        self.platter().write(offset as usize, bytes, true)
    }

    fn sync(&self) -> io::Result<()> {
        let platter = &mut *self.platter();
        let mishap = platter.begin(Call::Other)?;
        match mishap {
            None => {
                for range in platter.dirty.drain(..) {
                    platter.durable[range.clone()].copy_from_slice(&platter.seen[range]);
                }
                platter.durable_len = platter.seen.len();
            }
            Some(Mishap::Failure) => platter.fail_writing(),
            Some(_) => {}
        }
        platter.end(mishap)
    }

    fn extend(&self, len: u64) -> io::Result<()> {
        let mut platter = self.platter();
        let mishap = platter.begin(Call::Other)?;
        if mishap != Some(Mishap::Failure) {
            let len = platter.seen.len().max(len as usize);
            platter.seen.resize(len, 0);
            platter.durable.resize(len, 0);
        }
        platter.end(mishap)
    }

    fn release(&self) {}
}
