//! Keys and values. Both follow from a record's number, so any answer can be checked without a table.

use std::sync::LazyLock;

use anyhow::{Result, ensure};

pub const KEY_BYTES: usize = 24;
pub const STAMP_BYTES: usize = 8;
const NOISE_BYTES: usize = 4 << 20;

/// 24 hexadecimal digits that look random. No two numbers share a key.
pub struct Key([u8; KEY_BYTES]);

impl Key {
    #[inline]
    pub fn of(number: u64) -> Self {
        let head = scramble(number);
        let words = [(head >> 32) as u32, head as u32, scramble(head) as u32];
        let mut digits = [0; KEY_BYTES];
        for (chunk, word) in digits.chunks_exact_mut(8).zip(words) {
            chunk.copy_from_slice(&hexadecimal(word));
        }
        Self(digits)
    }

    /// A number that sorts as the record's key does.
    pub fn rank(number: u64) -> u64 {
        scramble(number)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.0).expect("digits are ASCII")
    }
}

/// A bijection that spreads neighbours over the whole range.
#[inline]
fn scramble(number: u64) -> u64 {
    let round = |bits: u64| (bits ^ (bits >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    round(round(round(number.wrapping_add(1))))
}

#[inline]
fn hexadecimal(word: u32) -> [u8; 8] {
    std::array::from_fn(|place| b"0123456789abcdef"[(word >> (28 - 4 * place)) as usize & 15])
}

/// How many records a store is loaded with, and how large their values are.
#[derive(Clone, Copy)]
pub struct Shape {
    pub keys: u64,
    pub value_bytes: usize,
    /// Jube's file has at least this many times the bytes of the records.
    pub headroom: u64,
}

impl Shape {
    pub fn small(keys: u64) -> Self {
        Self { keys, value_bytes: 100, headroom: 4 }
    }

    /// About as many bytes as `small(keys)`, in values of 16 KiB.
    pub fn large(keys: u64) -> Self {
        Self { value_bytes: 16 << 10, ..Self::small(keys / 100) }
    }

    pub fn record_bytes(self) -> u64 {
        (KEY_BYTES + self.value_bytes) as u64
    }

    /// Jube's file. From 2 GiB to 5 GiB the ring is 256 MiB, so both default sizes have the same one.
    pub fn file_bytes(self) -> u64 {
        let data = self.keys * self.record_bytes();
        (32 * data).clamp(128 << 20, 2 << 30).max(self.headroom * data).next_multiple_of(1 << 20)
    }

    /// Appends a record's value: its number as a stamp, then bytes that do not compress.
    #[inline]
    pub fn push_value(self, number: u64, out: &mut Vec<u8>) {
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let mut noise = vec![0; NOISE_BYTES];
            fastrand::Rng::with_seed(1).fill(&mut noise);
            noise
        });
        let start = scramble(number) as usize % (NOISE_BYTES / 2);
        out.extend_from_slice(&number.to_le_bytes());
        out.extend_from_slice(&NOISE[start..][..self.value_bytes - STAMP_BYTES]);
    }

    /// The number of the record that `value` belongs to.
    #[inline]
    pub fn stamp(self, value: Option<&[u8]>) -> Result<u64> {
        match value.filter(|value| value.len() == self.value_bytes).and_then(<[u8]>::first_chunk) {
            Some(stamp) => Ok(u64::from_le_bytes(*stamp)),
            None => Err(self.misshapen(value)),
        }
    }

    #[inline]
    pub fn check(self, number: u64, value: Option<&[u8]>) -> Result<()> {
        let stamp = self.stamp(value)?;
        ensure!(stamp == number, "record {number} holds the value of record {stamp}");
        Ok(())
    }

    /// Checks the values that a scan gave when it began at the key of record `first`.
    pub fn check_scan<'a>(
        self,
        first: u64,
        limit: u32,
        values: impl Iterator<Item = Option<&'a [u8]>>,
    ) -> Result<()> {
        let mut tally = Tally::new(self);
        for value in values {
            tally.add(value)?;
        }
        tally.check_from(first, limit)
    }

    #[cold]
    fn misshapen(self, value: Option<&[u8]>) -> anyhow::Error {
        match value {
            Some(value) => anyhow::anyhow!("a value has {} bytes, not {}", value.len(), self.value_bytes),
            None => anyhow::anyhow!("a value that was written is missing"),
        }
    }
}

/// What a scan has seen.
pub struct Tally {
    shape: Shape,
    rows: u64,
    first: Option<u64>,
    stamp_sum: u64,
}

impl Tally {
    pub fn new(shape: Shape) -> Self {
        Self { shape, rows: 0, first: None, stamp_sum: 0 }
    }

    #[inline]
    pub fn add(&mut self, value: Option<&[u8]>) -> Result<()> {
        let stamp = self.shape.stamp(value)?;
        self.first.get_or_insert(stamp);
        self.stamp_sum = self.stamp_sum.wrapping_add(stamp);
        self.rows += 1;
        Ok(())
    }

    pub fn check_from(&self, first: u64, limit: u32) -> Result<()> {
        ensure!(self.first == Some(first), "a scan from record {first} began at {:?}", self.first);
        ensure!(self.rows <= limit.into(), "a scan for {limit} rows gave {}", self.rows);
        Ok(())
    }

    /// Checks that it saw the records `0..keys`.
    pub fn check_whole(&self, keys: u64) -> Result<()> {
        ensure!(self.rows == keys, "a scan of {keys} records gave {}", self.rows);
        ensure!(self.stamp_sum == keys * (keys - 1) / 2, "a scan gave the wrong records");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_short_or_foreign_value_fails_the_check() {
        let (shape, mut value) = (Shape::small(10), Vec::new());
        shape.push_value(7, &mut value);
        assert!(shape.check(7, Some(&value)).is_ok());
        assert!(shape.check(8, Some(&value)).is_err());
        assert!(shape.check(7, Some(&value[..99])).is_err());
        assert!(shape.check(7, None).is_err());
    }
}
