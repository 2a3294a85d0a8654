//! The generated FlatBuffers code is committed, so that building needs no `flatc`. This stops the
//! build if a schema has changed since its code was generated.

use std::{error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    for name in ["disk", "wal", "wire"] {
        let (schema, code) = (format!("schemas/{name}.fbs"), format!("src/generated/{name}.rs"));
        println!("cargo::rerun-if-changed={schema}\ncargo::rerun-if-changed={code}");
        let sum = cksum(fs::read_to_string(&schema)?.replace('\r', "").as_bytes());
        if fs::read_to_string(&code)?.lines().next() != Some(&format!("// schema cksum {sum}")) {
            println!("cargo::error={code} is stale against {schema}; run tools/generate.sh");
        }
    }
    Ok(())
}

/// What POSIX `cksum` prints: a CRC of the bytes and then of their count.
fn cksum(bytes: &[u8]) -> u32 {
    let crc = crc::Crc::<u32>::new(&crc::CRC_32_CKSUM);
    let mut digest = crc.digest();
    digest.update(bytes);
    let count = bytes.len().to_le_bytes();
    digest.update(&count[..count.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]);
    digest.finalize()
}
