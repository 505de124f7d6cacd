//! Validated RPKI data: from a cache by RTR, and from a validator's export.

mod csv;
mod json;
mod merger;
mod rtr;
mod slurm;

use std::io::{self, Read};
use std::path::Path;
use std::time::SystemTime;

use ipnet::IpNet;
use savnet_codec::Asn;
use savnet_rules::{Authorization, Rpki};

pub use self::merger::{Merger, merge};
pub use self::rtr::{RtrAttempts, RtrClient, RtrError, RtrTimers};
pub use self::slurm::Slurm;
use crate::input::{Contents, at, invalid, quoted, read_file};
use crate::{FileError, Progress};

/// The decompressed size of a file. An export of today's RPKI takes about 75 MiB.
const MAX_SIZE: u64 = 512 << 20;
/// Authorizations and providers in one source. Today's RPKI has under a million.
const MAX_RECORDS: usize = 10_000_000;
/// In one ASPA. This many fill an RTR PDU of 64 KiB.
const MAX_PROVIDERS: usize = 16_380;

/// A validator's export: JSON or CSV, from rpki-client, Routinator, Fort or StayRTR.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    pub rpki: Rpki,
    /// When the validator made it, if it says.
    pub built: Option<SystemTime>,
    /// When it becomes too old to enforce, if it says when it was made or when its records expire.
    pub expires: Option<SystemTime>,
    pub warning: Option<String>,
}

impl Export {
    pub fn read_file(path: &Path, progress: Progress<'_>) -> Result<Self, FileError> {
        read_file(path, progress, |file| Self::read(file))
    }

    pub fn read(file: impl Read) -> io::Result<Self> {
        let text = whole_text(file)?;
        match text.trim_ascii_start() {
            [b'{' | b'[', ..] => json::export(&text),
            _ => csv::export(&text),
        }
    }
}

fn whole_text(file: impl Read) -> io::Result<Vec<u8>> {
    let Contents::Text(mut reader) = Contents::open(file, MAX_SIZE)? else {
        return Err(invalid("this is neither JSON nor CSV"));
    };
    let mut text = Vec::new();
    let outcome = reader.read_to_end(&mut text);
    outcome.map_err(|error| {
        at(format!("line {}", text.iter().filter(|&&byte| byte == b'\n').count() + 1), &error)
    })?;
    if std::str::from_utf8(&text).is_err() {
        // A legacy code page can only have touched names that we do not read.
        text = String::from_utf8_lossy(&text).into_owned().into_bytes();
    }
    // DOS ends a file with Ctrl-Z.
    text.pop_if(|byte| *byte == 0x1A);
    Ok(text)
}

fn prefix(text: &str) -> Result<IpNet, String> {
    let prefix = text.trim().parse().ok().filter(|prefix: &IpNet| prefix.trunc() == *prefix);
    prefix.ok_or_else(|| format!("{} is not a prefix such as 192.0.2.0/24", quoted(text)))
}

/// Without a maximum length, the ROA is for the prefix alone.
fn roa(prefix: IpNet, max_length: Option<u64>, asn: Asn) -> Result<Authorization, String> {
    let max_length = max_length.unwrap_or(prefix.prefix_len().into());
    let roa = max_length.try_into().ok().and_then(|length| Authorization::roa(prefix, length, asn));
    roa.ok_or_else(|| format!("a maximum length of {max_length} does not fit {prefix}"))
}

/// A key or a column's name, without its letter case and punctuation.
fn normalized(name: &str) -> arrayvec::ArrayString<32> {
    let mut letters = arrayvec::ArrayString::new();
    name.chars()
        .filter(char::is_ascii_alphanumeric)
        .take(32)
        .for_each(|c| letters.push(c.to_ascii_lowercase()));
    letters
}
