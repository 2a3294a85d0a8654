//! Files and standard input, read as lines of text however they were saved or compressed.

mod code_page;
mod foreign;
mod lines;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use encoding_rs::Encoding;
pub use lines::{Lines, MAX_LINE_BYTES};

use crate::compression::Unpacked;
use crate::failure::{Failure, Result};

/// An open file, with the name that messages call it by.
pub struct Input {
    pub name: String,
    pub file: File,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = if path.as_os_str() == "-" {
            ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let file = file.map_err(|cause| Failure::io(format_args!("open {name}"), cause))?;
        if path.join("appendonly.aof.manifest").exists() {
            return Err(Failure::usage(format!("{name} is {}", foreign::REDIS_FOLDER)));
        }
        Ok(Self { name, file })
    }

    /// Only an input that has a length can be read twice.
    pub fn length(&self) -> Result<Option<u64>> {
        let metadata = self.file.metadata().map_err(|cause| self.unreadable(&cause))?;
        Ok(metadata.is_file().then_some(metadata.len()))
    }

    /// Reads on from the file's present position.
    pub fn unpacked(&self) -> Result<Unpacked> {
        Unpacked::new(self.try_clone()?.file).map_err(|cause| self.unreadable(&cause))
    }

    pub fn lines(&self, encoding: Option<&'static Encoding>) -> Result<Lines> {
        Lines::new(&self.name, self.unpacked()?, encoding)
    }

    /// The clone shares the file's position.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            name: self.name.clone(),
            file: self.file.try_clone().map_err(|cause| self.unreadable(&cause))?,
        })
    }

    pub fn unreadable(&self, cause: &io::Error) -> Failure {
        Failure::io(format_args!("read {}", self.name), cause)
    }
}

#[derive(Clone, clap::Args)]
pub struct EncodingArg {
    /// The input's code page, such as windows-1252 or shift_jis [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME", value_parser = code_page::by_name)]
    pub encoding: Option<&'static Encoding>,
}
