//! Routes as lines of text. BIRD's have [a reader of their own](super::bird).
//!
//! A line of `bgpdump -m` has a kind, a time, an action, a peer, its AS, a prefix, perhaps a path
//! identifier, and the AS path. What follows does not matter.

use std::io::{self, BufRead};
use std::str::FromStr;

use savnet_codec::{Asn, SegmentKind, UnicastRoute};
use savnet_rules::Path;

use super::{RouteFiles, bird};
use crate::input::{at, invalid, quoted};

/// An UPDATE's communities fit this many times over.
const MAX_LINE: usize = 1 << 20;

/// A carriage return alone ends a line too. Returns whether the line had an end.
fn next_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    while line.len() <= MAX_LINE {
        let available = input.fill_buf()?;
        let end = available.iter().position(|&byte| byte == b'\n' || byte == b'\r');
        let (taken, carriage_return) =
            (end.unwrap_or(available.len()), end.is_some_and(|end| available[end] == b'\r'));
        line.extend(&available[..taken]);
        input.consume(taken + usize::from(end.is_some()));
        if carriage_return && input.fill_buf()?.starts_with(b"\n") {
            input.read_exact(&mut [0])?;
        }
        if end.is_some() || taken == 0 {
            return Ok(end.is_some());
        }
    }
    Err(invalid("the line is longer than the limit of 1 MiB"))
}

/// Gives `read` each line that is not blank or a comment, and whether the line has an end.
fn for_each_line(
    mut input: impl BufRead,
    mut read: impl FnMut(&str, bool) -> io::Result<()>,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    for number in 1_u64.. {
        let mut next = || {
            let ended = next_line(&mut input, &mut bytes)?;
            let line = String::from_utf8_lossy(&bytes);
            let line = line.trim_end().trim_matches(['\u{FEFF}', '\u{1A}']);
            if !matches!(line.trim_start().chars().next(), None | Some('#')) {
                read(line, ended)?;
            }
            Ok(ended)
        };
        if !next().map_err(|error| at(format!("line {number}"), &error))? {
            break;
        }
    }
    Ok(())
}

pub(super) fn read(input: impl BufRead, files: &mut RouteFiles) -> io::Result<()> {
    let (mut bird, mut records) = (None, 0_u64);
    // How many fields followed the path in the last announcement.
    let mut tail = 0;
    for_each_line(input, |whole_line, ended| {
        let line = whole_line.trim();
        if records == 0 && bird::is_heading(line) {
            bird = Some(bird::Reader::default());
        }
        let looks_cut = if let Some(bird) = &mut bird {
            // Other attributes follow each path.
            let is_path = bird.line(line, whole_line.starts_with(char::is_whitespace), files)?;
            records += u64::from(is_path);
            is_path
        } else {
            records += 1;
            let before = tail;
            tail = record(line, files)?.unwrap_or(before);
            tail < before
        };
        if looks_cut && !ended { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    })?;
    match (records, bird) {
        (0, Some(_)) => Err(invalid("the file has no AS paths; ask BIRD for `show route all`")),
        (0, None) => Err(invalid("the file has no routes")),
        _ => Ok(()),
    }
}

fn value<T: FromStr>(field: Option<&str>, what: &str) -> io::Result<T> {
    let field = field
        .ok_or_else(|| invalid(format!("the line ends before {what}, so it may be cut off")))?;
    field.parse().map_err(|_| invalid(format!("{} is not {what}", quoted(field))))
}

/// For an announcement, returns how many fields follow its path.
fn record(line: &str, files: &mut RouteFiles) -> io::Result<Option<usize>> {
    let separator = line.chars().find(|c| "|;\t".contains(*c)).unwrap_or('|');
    let mut fields = line.split(separator).map(|field| field.trim().trim_matches('"'));
    let kind = fields.next().unwrap_or_default().to_ascii_uppercase();
    if !kind.starts_with("TABLE_DUMP") && !kind.starts_with("BGP4MP") {
        return Err(invalid(format!(
            "{} starts no line of `bgpdump -m`, and the file is neither MRT, nor FRR's \
             `show bgp all json`, nor BIRD's `show route all`",
            quoted(line)
        )));
    }
    files.newest = files.newest.max(fields.next().and_then(|it| it.parse().ok()).unwrap_or(0));
    let action = value::<String>(fields.next(), "B, A, W or STATE")?.to_ascii_uppercase();
    let (peer, asn) =
        (value(fields.next(), "a peer's address")?, value(fields.next(), "an AS number")?);
    if action == "STATE" {
        files.change_state(
            peer,
            asn,
            value(fields.next(), "a state")?,
            value(fields.next(), "a state")?,
        );
        return Ok(None);
    }
    let prefix = value(fields.next(), "a prefix")?;
    let path_id =
        if kind.ends_with("_AP") { value(fields.next(), "a path identifier")? } else { 0 };
    let (rib, route) = (files.rib(peer, asn)?, UnicastRoute { prefix, path_id });
    match action.as_str() {
        // What the collector itself sent.
        _ if kind.contains("LOCAL") => {}
        "W" => files.routes.withdraw(rib, [route]),
        "A" | "B" => {
            files.announce(
                rib,
                &as_path(&value::<String>(fields.next(), "an AS path")?)?,
                route,
            )?;
            return Ok(Some(fields.count()));
        }
        _ => return Err(invalid(format!("{} is not B, A, W or STATE", quoted(&action)))),
    }
    Ok(None)
}

/// A set stands in braces, and confederation segments in round or square brackets.
pub(super) fn as_path(text: &str) -> io::Result<Path> {
    let (mut path, mut kind) = (Path::default(), SegmentKind::Sequence);
    for piece in text.split_inclusive(['{', '}', '(', ')', '[', ']']) {
        let words = piece
            .split(|c: char| c.is_whitespace() || ",{}()[]".contains(c))
            .filter(|word| !word.is_empty());
        let asns: io::Result<Vec<Asn>> =
            words.map(|word| value(Some(word), "an AS number")).collect();
        path.push(kind, asns?);
        kind = match piece.chars().last() {
            Some('{') => SegmentKind::Set,
            Some('(' | '[') => SegmentKind::ConfedSequence,
            _ => SegmentKind::Sequence,
        };
    }
    Ok(path)
}
