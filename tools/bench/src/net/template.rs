//! A request that is encoded once, with marked gaps that are filled in each copy.

use crate::data::{KEY_BYTES, Key, STAMP_BYTES, Shape};

#[derive(Clone, Copy)]
pub enum Gap {
    Key,
    OtherKey,
    Stamp,
    Limit,
    Id,
    Token,
    Sequence,
}

impl Gap {
    const ALL: [Self; 7] =
        [Self::Key, Self::OtherKey, Self::Stamp, Self::Limit, Self::Id, Self::Token, Self::Sequence];

    /// The bytes that stand for this gap in a template.
    pub fn mark(self) -> Vec<u8> {
        let length = match self {
            Self::Key | Self::OtherKey => KEY_BYTES,
            Self::Stamp => STAMP_BYTES,
            Self::Limit => 4,
            Self::Id | Self::Sequence => 8,
            Self::Token => 16,
        };
        vec![self.byte(); length]
    }

    /// The mark, for a gap that holds an integer.
    pub fn number(self) -> u64 {
        u64::from_le_bytes([self.byte(); 8])
    }

    fn byte(self) -> u8 {
        0xF1 + self as u8
    }
}

/// A value with a gap for its stamp.
pub fn marked_value(shape: Shape) -> Vec<u8> {
    let mut value = Vec::new();
    shape.push_value(Gap::Stamp.number(), &mut value);
    value
}

pub struct Template {
    bytes: Vec<u8>,
    gaps: [Option<usize>; Gap::ALL.len()],
}

impl Template {
    pub fn new(bytes: Vec<u8>) -> Self {
        let gaps =
            Gap::ALL.map(Gap::mark).map(|mark| bytes.windows(mark.len()).position(|found| found == mark));
        Self { bytes, gaps }
    }

    #[inline]
    pub fn append<'a>(&'a self, out: &'a mut Vec<u8>) -> Request<'a> {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        Request { template: self, bytes: &mut out[start..] }
    }
}

/// A copy of a template, on its way out.
pub struct Request<'a> {
    template: &'a Template,
    bytes: &'a mut [u8],
}

impl Request<'_> {
    /// Fills the gap, if the template has it.
    #[inline]
    pub fn fill(&mut self, gap: Gap, bytes: &[u8]) -> &mut Self {
        if let Some(start) = self.template.gaps[gap as usize] {
            self.bytes[start..start + bytes.len()].copy_from_slice(bytes);
        }
        self
    }

    /// Fills in the record's key, and its stamp if there is a value.
    #[inline]
    pub fn record(&mut self, number: u64) -> &mut Self {
        self.fill(Gap::Key, Key::of(number).bytes()).fill(Gap::Stamp, &number.to_le_bytes())
    }
}
