//! The files in `tests/fixtures`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

pub fn unpack(name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    GzDecoder::new(File::open(path(name)).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

/// It replaces no file, since that may be a released one.
pub fn pack(name: &str, bytes: &[u8]) {
    fs::create_dir_all(path(name).parent().unwrap()).unwrap();
    let mut encoder = GzEncoder::new(File::create_new(path(name)).unwrap(), Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap();
}
