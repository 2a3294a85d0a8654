//! A value as a command takes it: an argument, or standard input.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;

use jube::Value;

use crate::failure::{Exit, Failure, Result};
use crate::terminal;
use crate::terminal::escape::quoted;

/// No store takes a larger frame, whatever its settings.
const MAX_VALUE_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct ValueArg {
    /// A string, unless --int or --bytes is given [default: the bytes of standard input]
    value: Option<OsString>,
    /// Store an integer, which "add" can change
    #[arg(long)]
    int: bool,
    /// Store bytes
    #[arg(long, conflicts_with = "int")]
    bytes: bool,
}

impl ValueArg {
    pub fn read(self) -> Result<Value> {
        let is_bytes = self.bytes || self.value.is_none();
        let bytes = self.value.map_or_else(read_standard_input, |value| Ok(value.into_vec()))?;
        Ok(if self.int {
            let text = String::from_utf8_lossy(&bytes);
            let problem = || format!("{} is not a whole number from -2^63 to 2^63-1", quoted(&text));
            Value::Int(text.trim().parse().map_err(|_| Failure::usage(problem()))?)
        } else if is_bytes {
            Value::Bytes(bytes)
        } else {
            let problem = "the value is not UTF-8 text; add --bytes to store it as it is";
            Value::String(String::from_utf8(bytes).map_err(|_| Failure::usage(problem))?)
        })
    }
}

fn read_standard_input() -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        terminal::remark("Type the value, and end it with Ctrl-D.");
    }
    let mut bytes = Vec::new();
    let read = io::stdin().take(MAX_VALUE_BYTES).read_to_end(&mut bytes);
    if read.map_err(|cause| Failure::io("read standard input", cause))? as u64 == MAX_VALUE_BYTES {
        return Err(Failure::new(Exit::Other, "standard input holds 1 GiB or more, too much for a value"));
    }
    Ok(bytes)
}
