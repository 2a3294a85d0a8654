//! The header: what never changes about a file. Its magic, versions and checksum keep their places in
//! every format version, so that any release can tell damage from a newer file.

use super::bytes::{Put, Reader};
use super::regions::{MAX_FILE_BYTES, Shape};
use super::{FORMAT_MAJOR, FORMAT_MINOR, checksum};
use crate::model::{Error, ErrorKind, Layout, Result};

pub const PAGE_SIZES: [usize; 3] = [4096, 8192, 16384];
const MIN_INLINE_THRESHOLD: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub minor: u16,
    pub page_size: usize,
    pub inline_threshold: usize,
    pub identity: Identity,
    /// The regions as they were at creation.
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub uuid: [u8; 16],
    /// Seeds the log's checksums. It is shown to nobody, so no value can pass for a group.
    pub salt: u64,
    pub created_at_ms: u64,
}

impl Identity {
    pub fn random(created_at_ms: u64) -> Result<Self> {
        let no_entropy = |cause| Error::new(ErrorKind::Io, format!("cannot get random bytes: {cause}"));
        let mut uuid = [0; 16];
        getrandom::fill(&mut uuid).map_err(no_entropy)?;
        // The version and variant of a random UUID.
        uuid[6] = uuid[6] & 0x0F | 0x40;
        uuid[8] = uuid[8] & 0x3F | 0x80;
        Ok(Self { uuid, salt: getrandom::u64().map_err(no_entropy)?, created_at_ms })
    }
}

impl Header {
    pub const BYTES: usize = 256;
    pub const MAGIC: [u8; 8] = *b"\x89JUBE\r\n\0";

    /// Plans a new file. It leaves the least size to its callers, as the simulator's files are tiny.
    pub fn plan(layout: &Layout, identity: Identity) -> Result<Self> {
        let page_size = layout.page_size as usize;
        let inline_threshold = layout.inline_threshold.map_or(page_size / 2, |bytes| bytes as usize);
        check_sizes(page_size, inline_threshold).map_err(Error::bad_request)?;
        Ok(Self { minor: FORMAT_MINOR, page_size, inline_threshold, identity, shape: Shape::plan(layout)? })
    }

    pub fn offset(&self, page: u64) -> u64 {
        page * self.page_size as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Self::MAGIC.to_vec();
        bytes.put_u16(FORMAT_MAJOR);
        bytes.put_u16(self.minor);
        bytes.put_u32(self.page_size as u32);
        bytes.extend_from_slice(&self.identity.uuid);
        bytes.put_u64(self.identity.salt);
        bytes.put_u64(self.identity.created_at_ms);
        bytes.put_u64(self.inline_threshold as u64);
        self.shape.ends.iter().for_each(|&end| bytes.put_u64(end));
        bytes.resize(Self::BYTES - size_of::<u64>(), 0);
        bytes.put_u64(checksum(&bytes));
        bytes
    }

    /// `NotAStore` without the magic, `Corrupt` if damaged, `Unsupported` if of another major version.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        if !bytes.starts_with(&Self::MAGIC) {
            return Err(Error::new(ErrorKind::NotAStore, "not a Jube store"));
        }
        let (body, sum) = (bytes.get(..Self::BYTES).and_then(<[u8]>::split_last_chunk))
            .ok_or_else(|| Error::corrupt("the header is cut short"))?;
        if checksum(body) != u64::from_le_bytes(*sum) {
            return Err(Error::corrupt("the header's checksum is wrong"));
        }
        let major = u16::from_le_bytes([body[8], body[9]]);
        if major != FORMAT_MAJOR {
            let message = format!(
                "the file has format version {major}, and this release reads {FORMAT_MAJOR}; use a newer Jube"
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        Self::fields(Reader(&body[10..]))
            .ok_or_else(|| Error::corrupt("the header describes an impossible file"))
    }

    fn fields(mut reader: Reader<'_>) -> Option<Self> {
        let (minor, page_size) = (reader.u16()?, reader.u32()? as usize);
        let identity = Identity { uuid: reader.array()?, salt: reader.u64()?, created_at_ms: reader.u64()? };
        let inline_threshold = reader.u64()? as usize;
        check_sizes(page_size, inline_threshold).ok()?;
        let mut shape = Shape::default();
        for end in &mut shape.ends {
            *end = reader.u64()?;
        }
        let possible = shape.is_ordered() && shape.pages() <= MAX_FILE_BYTES / page_size as u64;
        possible.then_some(Self { minor, page_size, inline_threshold, identity, shape })
    }
}

fn check_sizes(page_size: usize, inline_threshold: usize) -> Result<(), String> {
    if !PAGE_SIZES.contains(&page_size) {
        return Err(format!("the page size is {page_size} bytes; it must be 4 KiB, 8 KiB or 16 KiB"));
    }
    let most = page_size / 2;
    if !(MIN_INLINE_THRESHOLD..=most).contains(&inline_threshold) {
        return Err(format!(
            "the inline threshold is {inline_threshold} bytes; it must be from {MIN_INLINE_THRESHOLD} to {most}, half a page"
        ));
    }
    Ok(())
}
