//! Route files: finds the format of each, and passes it to the reader for that format.

use std::io::{self, BufReader, Read};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use savnet_rules::Routes;

use super::file_tables::FileTables;
use super::monitor::Mismatch;
use super::{frr, mrt, text};
use crate::error::invalid;
use crate::input::{Contents, peek, read_file};
use crate::{FileError, Progress};

/// The largest size of one file after decompression. The largest collectors' tables take a few GiB.
const MAX_SIZE: u64 = 16 << 30;

/// Route files, read in order into one set of tables.
///
/// A file may have MRT tables and updates, the text of `bgpdump -m`, or what FRR or BIRD prints of
/// its table. Updates apply to the tables that were read before them.
#[derive(Debug, Default)]
pub struct RouteFiles {
    tables: FileTables,
}

impl RouteFiles {
    /// Returns how many routes the file announces. After an error the tables hold part of the file.
    pub fn read_file(&mut self, path: &Path, progress: Progress<'_>) -> Result<usize, FileError> {
        read_file(path, progress, |file| self.read(file))
    }

    /// Like [`read_file`](Self::read_file), for any stream.
    pub fn read(&mut self, file: impl Read) -> io::Result<usize> {
        let before = self.tables.announced;
        let outcome = match Contents::open(file, MAX_SIZE)? {
            Contents::Text(text) => {
                let (head, text) = peek(text)?;
                if head.trim_ascii_start().starts_with(b"{") {
                    frr::read(text, &mut self.tables)
                } else {
                    text::read(BufReader::new(text), &mut self.tables)
                }
            }
            Contents::Binary(records) => mrt::read(records, &mut self.tables),
        };

        let count = self.tables.announced - before;
        match outcome {
            Ok(()) => Ok(count),
            Err(error) if count > 1 => {
                Err(invalid(format!("{error} ({count} routes came before)")))
            }
            Err(error) => Err(error),
        }
    }

    /// A warning about the files, for the operator.
    pub fn oddity(&self) -> Option<String> {
        self.tables.worst_mismatch.map(|(mismatch, peer)| mismatch.describe(peer))
    }

    /// Whether routes may be missing because of the [`oddity`](Self::oddity).
    pub fn is_damaged(&self) -> bool {
        matches!(self.tables.worst_mismatch, Some((Mismatch::Ambiguous, _)))
    }

    /// The time of the newest record. A router's listing has no time, and a time from before BGP-4
    /// is not believed.
    pub fn made(&self) -> Option<SystemTime> {
        const YEAR_1994: u64 = 757_382_400;
        if self.tables.newest_time < YEAR_1994 {
            return None;
        }
        UNIX_EPOCH.checked_add(Duration::from_secs(self.tables.newest_time))
    }

    pub fn into_routes(self) -> Routes {
        self.tables.routes
    }
}
