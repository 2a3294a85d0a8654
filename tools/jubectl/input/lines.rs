//! Splits a stream into numbered lines of UTF-8, whatever its encoding and line ends.
//! No character is ever replaced: bytes that cannot be read are an error that names their line.

use std::fmt::Display;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{code_page, foreign};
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
    /// Whether `line` is a piece of a line that goes on.
    is_unfinished: bool,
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
            is_unfinished: false,
        };
        // A whole line is enough, because whoever writes to a pipe may wait for its answer.
        let is_enough =
            |start: &[u8]| start.len() >= foreign::MARK_BYTES || (start.len() >= 4 && start.contains(&b'\n'));
        while !is_enough(&lines.buffer) && !lines.ended {
            lines.fill()?;
        }
        if let Some(what) = foreign::describe(&lines.buffer) {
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
        self.advance_by(usize::MAX)
    }

    /// Moves to the next line or, if that is long, to its next piece.
    pub fn advance_piece(&mut self) -> Result<bool> {
        self.advance_by(CHUNK_BYTES)
    }

    /// Adds the rest of its line to the present piece.
    pub fn complete(&mut self) -> Result {
        let piece = self.line.clone();
        if self.is_unfinished && self.advance()? {
            self.line.insert_str(0, &piece);
        }
        Ok(())
    }

    fn advance_by(&mut self, most: usize) -> Result<bool> {
        let whole = self.next_length(most)?;
        let length = whole.unwrap_or_else(|| cut(&self.buffer[self.start..][..most]));
        if length == 0 {
            return Ok(false);
        }
        self.number += u64::from(!std::mem::replace(&mut self.is_unfinished, whole.is_none()));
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
    /// Gives up once `most` bytes have no end.
    fn next_length(&mut self, most: usize) -> Result<Option<usize>> {
        let mut searched = 0;
        loop {
            let rest = &self.buffer[self.start..];
            searched += memchr::memchr2(b'\n', b'\r', &rest[searched..]).unwrap_or(rest.len() - searched);
            match rest[searched..] {
                [b'\r', b'\n', ..] => return Ok(Some(searched + 2)),
                [b'\n', ..] | [b'\r', _, ..] => return Ok(Some(searched + 1)),
                _ if self.ended => return Ok(Some(rest.len())),
                _ if searched >= most => return Ok(None),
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
                Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {
                    return Err(Failure::usage(cause.to_string()).about(&self.name));
                }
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

/// Where a piece can end: before a word if there is one, and never within a character.
fn cut(piece: &[u8]) -> usize {
    let before_word = piece.iter().rposition(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic());
    let character = || piece.iter().rposition(|byte| byte & 0xC0 != 0x80).filter(|&at| at > 0);
    before_word.map(|at| at + 1).or_else(character).unwrap_or(piece.len())
}

fn mixed(utf8_line: u64, other_line: u64) -> String {
    format!(
        "line {utf8_line} is UTF-8 but line {other_line} is not; \
         save the file in one encoding, or name its code page with --encoding"
    )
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
