//! Splits a stream into numbered lines of UTF-8, whatever its encoding and line ends.
//! No character is ever replaced: bytes that cannot be read are an error that names their line.

use std::fmt::Display;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::code_page;
use crate::failure::{Failure, Result};

/// Room for a 64 MiB value in which every byte is escaped.
pub const MAX_LINE_BYTES: usize = 512 << 20;
const CHUNK_BYTES: usize = 64 << 10;
/// Stands in the buffer for bytes that the decoder refused, so that their line fails in its turn.
const UNDECODABLE: u8 = 0xFF;

pub struct Lines {
    name: String,
    source: Box<dyn Read + Send>,
    bytes_read: u64,
    ended: bool,
    /// Absent for UTF-8, which needs only checking.
    decoder: Option<Decoder>,
    evidence: Evidence,
    buffer: Vec<u8>,
    /// Where the next line starts in `buffer`.
    start: usize,
    line: String,
    number: u64,
}

/// What is known of the encoding so far.
#[derive(Clone, Copy, PartialEq)]
enum Evidence {
    Stated(&'static Encoding),
    OnlyAscii,
    Utf8Since(u64),
    LatinSince(u64),
}

impl Lines {
    /// A byte-order mark counts for more than `encoding`.
    pub fn new(
        name: &str,
        source: impl Read + Send + 'static,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self> {
        let mut lines = Self {
            name: name.to_owned(),
            source: Box::new(source),
            bytes_read: 0,
            ended: false,
            decoder: None,
            evidence: Evidence::OnlyAscii,
            buffer: Vec::new(),
            start: 0,
            line: String::new(),
            number: 0,
        };
        while lines.buffer.len() < 4 && !lines.ended {
            lines.fill()?;
        }
        if let Some(what) = other_kind_of_file(&lines.buffer) {
            return Err(Failure::usage(format!("{name} is {what}")));
        }
        let marked = Encoding::for_bom(&lines.buffer);
        lines.buffer.drain(..marked.map_or(0, |(_, mark_bytes)| mark_bytes));
        let unmarked = match lines.buffer[..] {
            [1..=0x7F, 0, 1..=0x7F, 0, ..] => Some(UTF_16LE),
            [0, 1..=0x7F, 0, 1..=0x7F, ..] => Some(UTF_16BE),
            _ => None,
        };
        if let Some(encoding) = marked.map(|(encoding, _)| encoding).or(encoding).or(unmarked) {
            lines.evidence = Evidence::Stated(encoding);
            lines.decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
            lines.decode_from(0);
        }
        Ok(lines)
    }

    /// Moves to the next line, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        let length = self.next_length()?;
        if length == 0 {
            return Ok(false);
        }
        self.number += 1;
        self.start += length;
        self.accept(self.start - length).map_err(|problem| self.wrong(problem))?;
        Ok(true)
    }

    /// The present line without its line end.
    pub fn text(&self) -> &str {
        self.line.trim_end_matches(['\r', '\n'])
    }

    pub fn text_with_end(&self) -> &str {
        &self.line
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// What the user should know of how the input was read.
    pub fn assumption(&self) -> Option<String> {
        let Evidence::LatinSince(line) = self.evidence else { return None };
        Some(format!("{}: not UTF-8, so read as windows-1252 (see --encoding)", self.place(line)))
    }

    /// A failure that lies in the present line.
    pub fn wrong(&self, problem: impl Display) -> Failure {
        self.wrong_at(self.number, problem)
    }

    pub fn wrong_at(&self, line: u64, problem: impl Display) -> Failure {
        Failure::usage(problem.to_string()).about(self.place(line))
    }

    pub fn place(&self, line: u64) -> String {
        format!("{}, line {line}", self.name)
    }

    /// Buffers the next line, and gives its length with its end: LF, CRLF or CR.
    fn next_length(&mut self) -> Result<usize> {
        let mut searched = 0;
        loop {
            let rest = &self.buffer[self.start..];
            searched += memchr::memchr2(b'\n', b'\r', &rest[searched..]).unwrap_or(rest.len() - searched);
            match rest[searched..] {
                [b'\r', b'\n', ..] => return Ok(searched + 2),
                [b'\n', ..] | [b'\r', _, ..] => return Ok(searched + 1),
                _ if self.ended => return Ok(rest.len()),
                _ if searched > MAX_LINE_BYTES => {
                    let problem = format!("the line is longer than {} MiB", MAX_LINE_BYTES >> 20);
                    return Err(self.wrong_at(self.number + 1, problem));
                }
                _ => self.fill()?,
            }
        }
    }

    fn fill(&mut self) -> Result {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let kept = self.buffer.len();
        self.buffer.resize(kept + CHUNK_BYTES, 0);
        let read = loop {
            match self.source.read(&mut self.buffer[kept..]) {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                read => {
                    break read.map_err(|cause| Failure::io(format_args!("read {}", self.name), cause))?;
                }
            }
        };
        self.buffer.truncate(kept + read);
        self.bytes_read += read as u64;
        self.ended = read == 0;
        self.decode_from(kept);
        Ok(())
    }

    /// Turns the end of the buffer into UTF-8.
    fn decode_from(&mut self, start: usize) {
        let Some(decoder) = &mut self.decoder else { return };
        let raw = self.buffer.split_off(start);
        let room = decoder.max_utf8_buffer_length_without_replacement(raw.len());
        self.buffer.resize(start + room.expect("a chunk is small"), 0);
        let (result, _, written) =
            decoder.decode_to_utf8_without_replacement(&raw, &mut self.buffer[start..], self.ended);
        self.buffer.truncate(start + written);
        if result != DecoderResult::InputEmpty {
            self.buffer.push(UNDECODABLE);
            self.ended = true;
        }
    }

    /// Makes the buffer from `from` to `self.start` the present line.
    fn accept(&mut self, from: usize) -> Result<(), String> {
        let bytes = &self.buffer[from..self.start];
        self.line.clear();
        match (std::str::from_utf8(bytes), self.evidence) {
            (Ok(text), Evidence::Stated(_) | Evidence::Utf8Since(_)) => self.line.push_str(text),
            (Ok(text), _) if text.is_ascii() => self.line.push_str(text),
            (Ok(text), Evidence::OnlyAscii) => {
                self.evidence = Evidence::Utf8Since(self.number);
                self.line.push_str(text);
            }
            (Ok(_), Evidence::LatinSince(other)) => return Err(mixed(self.number, other)),
            (Err(_), Evidence::Utf8Since(other)) => return Err(mixed(other, self.number)),
            (Err(_), Evidence::Stated(encoding)) => {
                return Err(format!("this is not valid {}", encoding.name()));
            }
            (Err(_), evidence) => {
                self.line = code_page::read_if_unambiguous(bytes).ok_or_else(|| {
                    format!(
                        "this is not UTF-8; add the option that reads it right:{}",
                        code_page::readings(bytes)
                    )
                })?;
                if evidence == Evidence::OnlyAscii {
                    self.evidence = Evidence::LatinSince(self.number);
                }
            }
        }
        Ok(())
    }
}

fn mixed(utf8_line: u64, other_line: u64) -> String {
    format!(
        "line {utf8_line} is UTF-8 but line {other_line} is not; \
         save the file in one encoding, or name its code page with --encoding"
    )
}

fn other_kind_of_file(start: &[u8]) -> Option<&'static str> {
    match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Some("in UTF-32; save it as UTF-8"),
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            Some("a workbook or an archive, not text; save the sheet as CSV")
        }
        _ if start.starts_with(b"JUBEBKUP") => Some("a backup; \"jubectl restore\" makes a store from it"),
        _ if start.starts_with(b"\x89JUBE") => Some("a store; \"jubectl --file FILE export\" gives its keys"),
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [0xFD, b'7', b'z', b'X', ..] => {
            Some("compressed; unpack it first, or into a pipe")
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives one byte at a time, so that every character and line end is cut by a read.
    struct Trickle(std::vec::IntoIter<u8>);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            Ok(self.0.next().map(|byte| buffer[0] = byte).map_or(0, |()| 1))
        }
    }

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<String>, String> {
        let mut lines = Lines::new("in", Trickle(bytes.into().into_iter()), None).map_err(|f| f.message)?;
        let mut all = Vec::new();
        while lines.advance().map_err(|failure| failure.message)? {
            all.push(lines.text().to_owned());
        }
        Ok(all)
    }

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_unicode_form_and_line_end_reads_the_same() {
        for text in ["ab\r\né😀\r\rz\n", "\u{feff}ab\né😀\n\r\nz", "ab\ré😀\n\nz\r"] {
            for bytes in [text.into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)] {
                assert_eq!(read(bytes).unwrap(), ["ab", "é😀", "", "z"]);
            }
        }
    }

    #[test]
    fn undecodable_bytes_name_their_line() {
        let mut cut = utf16("\u{feff}a\nb😀", u16::to_le_bytes);
        cut.truncate(cut.len() - 2);
        assert_eq!(read(cut).unwrap_err(), "in, line 2: this is not valid UTF-16LE");
        assert!(read(*b"caf\xc3\xa9\ncaf\xe9\n").unwrap_err().contains("line 1 is UTF-8 but line 2 is not"));
        assert!(read(*b"caf\xe9\ncaf\xc3\xa9\n").unwrap_err().contains("line 2 is UTF-8 but line 1 is not"));
    }

    #[test]
    fn a_code_page_is_assumed_only_where_it_makes_no_difference() {
        assert_eq!(read(*b"Gr\xf6\xdfe 5 \x80\n").unwrap(), ["Größe 5 €"]);
        assert!(read(*b"cr\xe8me\n").unwrap_err().contains("windows-1250  \"crčme\""));
        assert!(read(*b"a,\xe4\xee\xeb\n").unwrap_err().contains("windows-1251  \"a,дол\""));
    }
}
