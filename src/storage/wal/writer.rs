//! Appends groups to the ring. Its caller sees to it that there is room.

use flatbuffers::FlatBufferBuilder;

use super::{Group, Ring};
use crate::disk::{Aligned, Device};
use crate::format::LogMark;
use crate::model::Result;
use crate::storage::cell::ChangeList;

const BUFFER_BYTES: usize = 1 << 20;

pub struct LogWriter {
    /// The end of the last group.
    pub end: LogMark,
    /// The list of the last group, kept for its memory.
    pub spare: ChangeList,
    builder: FlatBufferBuilder<'static>,
    frame: Vec<u8>,
    buffer: Aligned,
}

impl LogWriter {
    pub fn new(end: LogMark) -> Self {
        let (builder, buffer) = (FlatBufferBuilder::new(), Aligned::zeroed(BUFFER_BYTES));
        Self { end, spare: ChangeList::default(), builder, frame: Vec::new(), buffer }
    }

    /// On return the group is durable.
    pub fn append(&mut self, ring: &Ring<'_>, group: &mut Group) -> Result<()> {
        assert_eq!(group.header.start, self.end, "groups follow one another");
        let page_size = ring.header.page_size;
        let (mut position, mut filled) = (self.end.position, 0);
        let write = |position, bytes: &[u8]| {
            let stretches = ring.stretches(position, bytes.len());
            rare!(GroupWrapsRing if !stretches[1].1.is_empty());
            let write = if planted!(NoLogSync) { Device::write } else { Device::write_durably };
            stretches.into_iter().try_for_each(|(offset, part)| write(ring.device, offset, &bytes[part]))
        };
        let buffer = &mut *self.buffer;
        group.encode(ring.header.identity.salt, &mut self.builder, &mut self.frame, |mut bytes| {
            while !bytes.is_empty() {
                if filled == buffer.len() {
                    write(position, buffer)?;
                    (position, filled) = (position + (buffer.len() / page_size) as u64, 0);
                }
                let (now, later) = bytes.split_at(bytes.len().min(buffer.len() - filled));
                buffer[filled..filled + now.len()].copy_from_slice(now);
                (filled, bytes) = (filled + now.len(), later);
            }
            Ok(())
        })?;
        // Every page of the group is written, so that no older header lives on within it.
        let mut rest = ring.header.offset(group.end().position - position) as usize;
        assert!(filled <= rest, "a group fits the pages reckoned for it");
        while rest > 0 {
            let len = rest.min(buffer.len());
            buffer[filled..len].fill(0);
            write(position, &buffer[..len])?;
            (position, filled, rest) = (position + (len / page_size) as u64, 0, rest - len);
        }
        self.end = group.end();
        Ok(())
    }
}
