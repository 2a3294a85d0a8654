//! Appends groups to the ring. Its caller sees to it that there is room.

use flatbuffers::FlatBufferBuilder;

use super::{Group, Ring};
use crate::disk::{Aligned, WriteHandle};
use crate::format::LogMark;
use crate::model::Result;

const BUFFER_BYTES: usize = 1 << 20;

pub struct Appender {
    /// The end of the last group.
    end: LogMark,
    builder: FlatBufferBuilder<'static>,
    frame: Vec<u8>,
    buffer: Aligned,
}

impl Appender {
    pub fn new(end: LogMark) -> Self {
        let (builder, buffer) = (FlatBufferBuilder::new(), Aligned::zeroed(BUFFER_BYTES));
        Self { end, builder, frame: Vec::new(), buffer }
    }

    pub fn end(&self) -> LogMark {
        self.end
    }

    /// Goes on from the tail of a log that is empty.
    pub fn restart(&mut self, tail: LogMark) {
        assert_eq!(tail.position, self.end.position, "the log is empty");
        self.end = tail;
    }

    /// On return the group is durable.
    pub fn append(&mut self, handle: &WriteHandle, ring: &Ring<'_>, group: &mut Group) -> Result<()> {
        self.write(handle, ring, group, !planted!(NoLogSync))
    }

    /// On return they are all durable.
    pub fn append_all(&mut self, handle: &WriteHandle, ring: &Ring<'_>, groups: &mut [Group]) -> Result<()> {
        let is_alone = groups.len() == 1;
        for group in groups {
            group.header.start = self.end;
            self.write(handle, ring, group, is_alone && !planted!(AckBeforeSync))?;
        }
        if is_alone || planted!(AckBeforeSync) { Ok(()) } else { handle.sync() }
    }

    fn write(
        &mut self,
        handle: &WriteHandle,
        ring: &Ring<'_>,
        group: &mut Group,
        durably: bool,
    ) -> Result<()> {
        assert_eq!(group.header.start, self.end, "groups follow one another");
        let page_size = ring.header.page_size;
        let (mut position, mut filled) = (self.end.position, 0);
        let write = |position, bytes: &[u8]| {
            let stretches = ring.stretches(position, bytes.len());
            rare!(GroupWrapsRing if !stretches[1].1.is_empty());
            let write = if durably { WriteHandle::write_durably } else { WriteHandle::write };
            stretches.into_iter().try_for_each(|(offset, part)| write(handle, offset, &bytes[part]))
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
