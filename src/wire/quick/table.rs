//! Reads FlatBuffers tables that nothing has verified, checking each field as the verifier would. `None` always
//! means that the frame is left to the verifier.

use std::cell::Cell;

use crate::wire::fb;
use crate::wire::frame::PREFIX_BYTES;

/// The least frame limit that lets a frame of one byte in, whatever the verifier counts twice. A table takes at
/// least the 4 bytes of an offset to it, and counts for less than 120.
const LIMIT_PER_BYTE: usize = 32;

pub struct Payload<'a> {
    bytes: &'a [u8],
    /// Fields of 8 bytes are aligned to the payload or to the frame. A bit for each way seen.
    alignments: Cell<u8>,
    /// What tables and vectors may still take. Only a frame that shares them runs out.
    allowance: Cell<usize>,
}

#[derive(Clone, Copy)]
pub struct Table<'p, 'a> {
    payload: &'p Payload<'a>,
    at: usize,
    vtable: &'a [u8],
}

/// A vector of tables.
#[derive(Clone, Copy)]
pub struct Tables<'p, 'a> {
    payload: &'p Payload<'a>,
    at: usize,
    pub len: usize,
}

impl<'a> Payload<'a> {
    #[inline(always)]
    pub fn of(frame: &'a [u8], frame_limit: usize) -> Option<Self> {
        let bytes = frame.get(PREFIX_BYTES..)?;
        (bytes.get(4..8)? == fb::MESSAGE_IDENTIFIER.as_bytes() && frame.len() <= frame_limit / LIMIT_PER_BYTE)
            .then(|| Self { bytes, alignments: Cell::new(0), allowance: Cell::new(bytes.len()) })
    }

    #[inline(always)]
    pub fn root(&self, last_field: u16) -> Option<Table<'_, 'a>> {
        self.table(0, last_field)
    }

    /// To be asked once all has been read.
    #[inline(always)]
    pub fn is_aligned(&self) -> bool {
        self.alignments.get() != 0b11
    }

    #[inline(always)]
    fn scalar<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        if N == 8 {
            self.alignments.set(self.alignments.get() | 1 << (at / 4 % 2));
        }
        self.bytes.get(at..at + N).filter(|_| at.is_multiple_of(N.min(4)))?.try_into().ok()
    }

    #[inline(always)]
    fn follow(&self, offset_at: usize) -> Option<usize> {
        Some(offset_at + u32::from_le_bytes(self.scalar(offset_at)?) as usize)
    }

    #[inline(always)]
    fn spend(&self, bytes: usize) -> Option<()> {
        self.allowance.set(self.allowance.get().checked_sub(bytes)?);
        Some(())
    }

    /// A table with fields after `last_field` is declined, so a field that the schema gains is never overlooked.
    #[inline(always)]
    fn table(&self, offset_at: usize, last_field: u16) -> Option<Table<'_, 'a>> {
        let at = self.follow(offset_at)?;
        let vtable_at = at.checked_add_signed(-(i32::from_le_bytes(self.scalar(at)?) as isize))?;
        let len = u16::from_le_bytes(self.scalar(vtable_at)?);
        let vtable = self.bytes.get(vtable_at..vtable_at + usize::from(len))?;
        self.spend(4)?;
        (len.is_multiple_of(2) && len <= last_field + 2).then_some(Table { payload: self, at, vtable })
    }

    /// Where its elements begin, and their bytes.
    #[inline(always)]
    fn vector(&self, offset_at: usize, element_bytes: usize) -> Option<(usize, &'a [u8])> {
        let at = self.follow(offset_at)?;
        let len = u32::from_le_bytes(self.scalar(at)?) as usize * element_bytes;
        self.spend(len)?;
        Some((at + 4, self.bytes.get(at + 4..at + 4 + len)?))
    }
}

impl<'p, 'a> Table<'p, 'a> {
    #[inline(always)]
    pub fn has(self, field: u16) -> bool {
        self.place(field).is_some()
    }

    #[inline(always)]
    pub fn u8(self, field: u16) -> Option<u8> {
        self.scalar(field).map(u8::from_le_bytes)
    }

    #[inline(always)]
    pub fn u32(self, field: u16) -> Option<u32> {
        self.scalar(field).map(u32::from_le_bytes)
    }

    #[inline(always)]
    pub fn u64(self, field: u16) -> Option<u64> {
        self.scalar(field).map(u64::from_le_bytes)
    }

    #[inline(always)]
    pub fn i64(self, field: u16) -> Option<i64> {
        self.scalar(field).map(i64::from_le_bytes)
    }

    /// This and the following decline a field that is absent.
    #[inline(always)]
    pub fn table(self, field: u16, last_field: u16) -> Option<Self> {
        self.payload.table(self.place(field)?, last_field)
    }

    #[inline(always)]
    pub fn tables(self, field: u16) -> Option<Tables<'p, 'a>> {
        let (at, offsets) = self.payload.vector(self.place(field)?, 4)?;
        Some(Tables { payload: self.payload, at, len: offsets.len() / 4 })
    }

    #[inline(always)]
    pub fn bytes(self, field: u16) -> Option<&'a [u8]> {
        Some(self.payload.vector(self.place(field)?, 1)?.1)
    }

    #[inline(always)]
    pub fn text(self, field: u16) -> Option<&'a str> {
        let (at, bytes) = self.payload.vector(self.place(field)?, 1)?;
        str::from_utf8(bytes).ok().filter(|_| self.payload.bytes.get(at + bytes.len()) == Some(&0))
    }

    /// An absent one is 0.
    #[inline(always)]
    fn scalar<const N: usize>(self, field: u16) -> Option<[u8; N]> {
        self.place(field).map_or(Some([0; N]), |at| self.payload.scalar(at))
    }

    #[inline(always)]
    fn place(self, field: u16) -> Option<usize> {
        let offset = u16::from_le_bytes(*self.vtable.get(usize::from(field)..)?.first_chunk()?);
        (offset != 0).then(|| self.at + usize::from(offset))
    }
}

impl<'p, 'a> Tables<'p, 'a> {
    /// `index` must be below `len`.
    #[inline(always)]
    pub fn get(self, index: usize, last_field: u16) -> Option<Table<'p, 'a>> {
        self.payload.table(self.at + 4 * index, last_field)
    }
}
