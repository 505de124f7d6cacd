//! The values that all the text formats of routes write alike.

use std::io;
use std::str::FromStr;

use savnet_codec::{Asn, SegmentKind};
use savnet_rules::Path;

use crate::error::{invalid, quoted};

/// `what` names the expected value for the error message, such as "a prefix".
pub(super) fn value<T: FromStr>(field: Option<&str>, what: &str) -> io::Result<T> {
    let Some(field) = field else {
        return Err(invalid(format!("the line ends before {what}, so it may be cut off")));
    };
    field.parse().map_err(|_| invalid(format!("{} is not {what}", quoted(field))))
}

/// A set stands in braces, and confederation segments in round or square brackets.
pub(super) fn as_path(text: &str) -> io::Result<Path> {
    let mut path = Path::default();
    let mut kind = SegmentKind::Sequence;
    // Each piece ends with the bracket that says what kind of segment the next piece is.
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
