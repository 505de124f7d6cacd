//! Splits a text file of routes into lines, for the reader of [`bgpdump`] or of [`bird`].

use std::io::{self, BufRead};

use super::file_tables::FileTables;
use super::{bgpdump, bird};
use crate::error::{at, cut_off, invalid};

/// An UPDATE's communities fit this many times over.
const MAX_LINE: usize = 1 << 20;
const BYTE_ORDER_MARK: char = '\u{FEFF}';
/// DOS ends a file with this character.
const CTRL_Z: char = '\u{1A}';

/// What comes after a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Ending {
    LineEnd,
    EndOfFile,
}

pub(super) fn read(mut input: impl BufRead, tables: &mut FileTables) -> io::Result<()> {
    let mut reader = Reader { tables, bird: None, records: 0, fields_after_path: 0 };
    let mut line = Vec::new();
    for number in 1_u64.. {
        let at_line = |error| at(format!("line {number}"), &error);
        let ending = next_line(&mut input, &mut line).map_err(at_line)?;
        reader.read_line(&String::from_utf8_lossy(&line), ending).map_err(at_line)?;
        if ending == Ending::EndOfFile {
            break;
        }
    }
    match (reader.records, reader.bird) {
        (0, Some(_)) => Err(invalid("the file has no AS paths; ask BIRD for `show route all`")),
        (0, None) => Err(invalid("the file has no routes")),
        _ => Ok(()),
    }
}

/// Reads a line without its end. A carriage return alone ends a line too.
fn next_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<Ending> {
    line.clear();
    while line.len() <= MAX_LINE {
        let available = input.fill_buf()?;
        if available.is_empty() {
            return Ok(Ending::EndOfFile);
        }
        let Some(end) = available.iter().position(|&byte| byte == b'\n' || byte == b'\r') else {
            let len = available.len();
            line.extend(available);
            input.consume(len);
            continue;
        };

        let is_carriage_return = available[end] == b'\r';
        line.extend(&available[..end]);
        input.consume(end + 1);
        if is_carriage_return && input.fill_buf()?.starts_with(b"\n") {
            input.consume(1);
        }
        return Ok(Ending::LineEnd);
    }
    Err(invalid("the line is longer than the limit of 1 MiB"))
}

struct Reader<'a> {
    tables: &'a mut FileTables,
    /// `None` unless the file has begun with a heading of BIRD's.
    bird: Option<bird::Reader>,
    records: u64,
    /// How many fields followed the path in the last announcement of `bgpdump -m`.
    fields_after_path: usize,
}

impl Reader<'_> {
    fn read_line(&mut self, line: &str, ending: Ending) -> io::Result<()> {
        let line = line.trim_end().trim_matches([BYTE_ORDER_MARK, CTRL_Z]);
        let trimmed = line.trim();
        if trimmed.is_empty() || trimmed.starts_with('#') {
            return Ok(());
        }
        if self.records == 0 && bird::is_heading(trimmed) {
            self.bird = Some(bird::Reader::default());
        }

        let more_should_follow = match &mut self.bird {
            Some(bird) => {
                // BIRD prints other attributes after each path.
                let is_path = bird.read_line(line, self.tables)?;
                if is_path {
                    self.records += 1;
                }
                is_path
            }
            None => {
                self.records += 1;
                let usual = self.fields_after_path;
                if let Some(count) = bgpdump::read_line(trimmed, self.tables)? {
                    self.fields_after_path = count;
                }
                self.fields_after_path < usual
            }
        };
        if more_should_follow && ending == Ending::EndOfFile {
            return Err(cut_off());
        }
        Ok(())
    }
}
