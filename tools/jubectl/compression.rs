//! gzip and zstd: told from the content when reading, and from the file's name when writing.

use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;

const MAGIC_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    pub fn from_extension(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "gz" | "gzip" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    fn from_content(start: &[u8]) -> Option<Self> {
        match start {
            [0x1F, 0x8B, ..] => Some(Self::Gzip),
            // The second is a frame to be skipped, with which `pzstd` begins.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Compresses all that `write` writes into `out`.
    pub fn pack<T, E: From<io::Error>>(
        self,
        out: &mut dyn Write,
        write: impl FnOnce(&mut dyn Write) -> Result<T, E>,
    ) -> Result<T, E> {
        let written;
        match self {
            Self::Gzip => {
                let mut encoder = GzEncoder::new(out, flate2::Compression::default());
                written = write(&mut encoder)?;
                encoder.finish()?;
            }
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                written = write(&mut encoder)?;
                encoder.finish()?;
            }
        }
        Ok(written)
    }
}

/// A stream's content, unpacked if it is compressed. Archives that were joined read as one.
/// An archive that is cut or damaged fails with `InvalidData`.
pub struct Unpacked {
    content: Box<dyn Read + Send>,
    is_damaged: bool,
}

impl Unpacked {
    pub fn new(source: impl Read + Send + 'static) -> io::Result<Self> {
        let mut source = BufReader::new(source);
        // What has arrived is passed on in one piece, so that the kind of file can be told from it.
        let mut start = source.fill_buf()?.to_vec();
        source.consume(start.len());
        source.by_ref().take(MAGIC_BYTES.saturating_sub(start.len()) as u64).read_to_end(&mut start)?;
        let compression = Compression::from_content(&start);
        let source = Cursor::new(start).chain(source);
        let content: Box<dyn Read + Send> = match compression {
            None => Box::new(source),
            Some(Compression::Gzip) => Box::new(MultiGzDecoder::new(source)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(source)?),
        };
        Ok(Self { content, is_damaged: false })
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.content.read(buffer).map_err(|cause| {
            // What the system did not report, a decoder did.
            if cause.raw_os_error().is_some() {
                return cause;
            }
            self.is_damaged = true;
            let problem = match cause.kind() {
                io::ErrorKind::UnexpectedEof => "the archive is cut short; use another copy".to_owned(),
                _ if cause.to_string().contains("too much memory") => {
                    "the archive's window is above 128 MiB; unpack it with: zstd -d --long=31".to_owned()
                }
                _ => format!("the archive is damaged ({cause}); use another copy"),
            };
            io::Error::new(io::ErrorKind::InvalidData, problem)
        })
    }
}
