//! Loads an export or a SLURM file, and passes it to the parser for its format.

use std::io::{self, Read};
use std::path::Path;

use super::{Export, Slurm, csv, json};
use crate::error::{at, invalid};
use crate::input::{Contents, read_file};
use crate::{FileError, Progress};

/// The largest size of a file after decompression. An export of today's RPKI takes about 75 MiB.
const MAX_SIZE: u64 = 512 << 20;
/// DOS ends a file with this byte.
const CTRL_Z: u8 = 0x1A;

impl Export {
    pub fn read_file(path: &Path, progress: Progress<'_>) -> Result<Self, FileError> {
        read_file(path, progress, |file| Self::read(file))
    }

    pub fn read(file: impl Read) -> io::Result<Self> {
        let text = read_utf8(file)?;
        match text.trim_ascii_start() {
            [b'{' | b'[', ..] => json::export(&text),
            _ => csv::export(&text),
        }
    }
}

impl Slurm {
    pub fn read_file(path: &Path, progress: Progress<'_>) -> Result<Self, FileError> {
        read_file(path, progress, |file| Self::read(file))
    }

    pub fn read(file: impl Read) -> io::Result<Self> {
        json::slurm(&read_utf8(file)?)
    }
}

fn read_utf8(file: impl Read) -> io::Result<Vec<u8>> {
    let Contents::Text(mut reader) = Contents::open(file, MAX_SIZE)? else {
        return Err(invalid("this is neither JSON nor CSV"));
    };
    let mut text = Vec::new();
    if let Err(error) = reader.read_to_end(&mut text) {
        let line = text.iter().filter(|&&byte| byte == b'\n').count() + 1;
        return Err(at(format!("line {line}"), &error));
    }

    if std::str::from_utf8(&text).is_err() {
        // A legacy code page can only have touched names that we do not read.
        text = String::from_utf8_lossy(&text).into_owned().into_bytes();
    }
    text.pop_if(|byte| *byte == CTRL_Z);
    Ok(text)
}
