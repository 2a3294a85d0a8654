//! The sending end of the orders that come after the log's. Until a thread has taken the writer away, whoever
//! sends an order also steps the writer. That is how recovery, the offline tools and the simulator run it.
//! The thread of a cluster's member leaves the writer here, and is woken to step it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use crossbeam_channel::{Receiver, Sender, bounded, select_biased};

use super::durability::closed;
use super::orders::{Answer, FileOrder, Inbox};
use super::step::Writer;
use crate::disk::Device;
use crate::format::{LogMark, Superblock};
use crate::model::Result;
use crate::storage::version::{Output, Slice};
use crate::sync::{Mutex, Unpoisoned};

/// A checkpoint that is this far ahead of the writer waits for it.
const MAX_FILE_ORDERS: usize = 4;

pub struct FileOrders {
    device: Device,
    orders: Sender<FileOrder>,
    spent: Receiver<Slice>,
    gone: Receiver<()>,
    writer: Mutex<Option<Writer>>,
    driver: OnceLock<Waker>,
    bytes_written: AtomicU64,
}

impl FileOrders {
    /// `writer` is given the other ends of the channels.
    pub fn new(device: Device, writer: impl FnOnce(Inbox) -> Writer) -> Self {
        let ((orders, inbox), (returns, spent)) = (bounded(MAX_FILE_ORDERS), bounded(MAX_FILE_ORDERS));
        let (_alive, gone) = bounded(0);
        let writer = Mutex::new(Some(writer(Inbox { orders: inbox, spent: returns, _alive })));
        Self { device, orders, spent, gone, writer, driver: OnceLock::new(), bytes_written: 0.into() }
    }

    /// For a thread that will run it from now on.
    pub fn take_writer(&self) -> Option<Writer> {
        self.writer.lock().unpoisoned().take()
    }

    /// For a thread that will step it through `with_writer` from now on, and sends no order itself.
    pub fn set_driver(&self, waker: Waker) {
        assert!(self.driver.set(waker).is_ok(), "the writer has one driver");
    }

    /// `work` is given the writer unless that has been taken.
    pub fn with_writer<T>(&self, work: impl FnOnce(Option<&mut Writer>) -> T) -> T {
        work(self.writer.lock().unpoisoned().as_mut())
    }

    /// Steps the writer until it is idle, unless a thread does that.
    pub fn drive(&self) {
        match self.driver.get() {
            Some(driver) => driver.wake_by_ref(),
            None => self.with_writer(|writer| writer.into_iter().for_each(|writer| while writer.step() {})),
        }
    }

    /// In pages and superblocks.
    pub fn bytes_written(&self) -> u64 {
        self.bytes_written.load(Relaxed)
    }

    pub fn flush_sealed(&self) -> Result<LogMark> {
        self.ask(FileOrder::FlushSealed)
    }

    pub fn restart_log(&self, superblock: &Superblock) -> Result<()> {
        self.ask(|answer| FileOrder::RestartLog(Box::new(superblock.clone()), answer))
    }

    pub fn extend(&self, len: u64) -> Result<()> {
        self.ask(|answer| FileOrder::Extend(len, answer))
    }

    /// Nothing is written afterwards, and another process may open the file.
    pub fn close(&self) {
        // A writer that has gone has let go of the file too.
        let _ = self.ask(FileOrder::Close);
    }

    fn ask<T>(&self, order: impl FnOnce(Answer<T>) -> FileOrder) -> Result<T> {
        let (answer, awaited) = bounded(1);
        self.send(order(answer))?;
        select_biased! {
            recv(awaited) -> answer => answer.map_err(|_| closed())?,
            recv(self.gone) -> _ => Err(closed()),
        }
    }

    fn send(&self, order: FileOrder) -> Result<()> {
        self.orders.send(order).map_err(|_| closed())?;
        self.drive();
        Ok(())
    }

    /// A slice has no answer, so its failure is learnt here.
    fn check_written(&self) -> Result<()> {
        self.device.failure().cloned().map_or(Ok(()), Err)
    }
}

impl Output for FileOrders {
    fn write(&self, slice: Slice) -> Result<Slice> {
        self.bytes_written.fetch_add(slice.len() as u64, Relaxed);
        self.send(FileOrder::Write(slice))?;
        self.check_written().map(|()| self.spent.try_recv().unwrap_or_default())
    }

    fn sync(&self) -> Result<()> {
        let synced = self.ask(FileOrder::Sync);
        self.check_written().and(synced)
    }

    fn switch(&self, superblock: &Superblock) -> Result<()> {
        self.bytes_written.fetch_add(superblock.header.offset(2), Relaxed);
        self.ask(|answer| FileOrder::Switch(Box::new(superblock.clone()), answer))
    }
}
