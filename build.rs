//! Two small jobs: keeping the generated code honest, and making tests of the manual's examples.

use std::{env, error::Error, fs, path::Path};

const BEFORE_EXAMPLE: &str = r#"
mod setup { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/common/temporary.rs")); }
let folder = tempfile::tempdir().unwrap();
std::env::set_current_dir(&folder).unwrap();
setup::with_temporary_store(|db| {"#;
const AFTER_EXAMPLE: &str = "Ok(()) }).unwrap();\n";

fn main() -> Result<(), Box<dyn Error>> {
    check_generated_code()?;
    ["rust.md", "recipes.md", "queues.md"].into_iter().try_for_each(wrap_examples)
}

/// Copies a page of the manual for the doctests, with a store named `db` around each Rust example.
/// In the page itself that set-up would show wherever it is read as plain Markdown.
fn wrap_examples(page: &str) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=docs/{page}");
    let (mut wrapped, mut is_in_example) = (String::new(), false);
    // The crate also builds from a copy that leaves the manual out.
    for line in fs::read_to_string(format!("docs/{page}")).unwrap_or_default().lines() {
        if is_in_example && line == "```" {
            wrapped += AFTER_EXAMPLE;
            is_in_example = false;
        }
        wrapped += line;
        if line.starts_with("```rust") {
            wrapped += BEFORE_EXAMPLE;
            is_in_example = true;
        }
        wrapped += "\n";
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join(page), wrapped)?)
}

/// The generated FlatBuffers code is committed, so that building needs no `flatc`. This stops the
/// build if a schema has changed since its code was generated.
fn check_generated_code() -> Result<(), Box<dyn Error>> {
    for name in ["cluster", "disk", "wal", "wire"] {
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
