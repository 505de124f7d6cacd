//! The CSV that validators export, also as a spreadsheet saves it again.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use csv::{ReaderBuilder, StringRecord, Trim};
use savnet_rules::{Authorization, Rpki};

use super::{Export, MAX_RECORDS, normalized};
use crate::input::{at, invalid, quoted};

/// How many rows of titles may stand above the header.
const MAX_PREAMBLE: usize = 10;

#[derive(Debug, Clone, Copy)]
struct Columns {
    asn: usize,
    prefix: usize,
    max_length: usize,
    expires: Option<usize>,
}

impl Columns {
    /// The order of every validator, for a file without a header.
    const USUAL: Self = Self { asn: 0, prefix: 1, max_length: 2, expires: None };

    fn from_header(row: &StringRecord) -> Option<Self> {
        let find =
            |names: &[&str]| row.iter().position(|name| names.contains(&normalized(name).as_str()));
        Some(Self {
            asn: find(&["asn", "as", "asid", "asnumber", "origin", "originas", "originasn"])?,
            prefix: find(&["ipprefix", "prefix"])?,
            max_length: find(&["maxlength", "maxlen", "maxprefixlength", "maximumlength"])?,
            expires: find(&["expires"]),
        })
    }

    fn roa(self, row: &StringRecord) -> Result<Authorization, String> {
        let field =
            |index| row.get(index).ok_or("the row has too few fields, so it may be cut off");
        // A spreadsheet may write a whole number as 24.0.
        let whole = |index| {
            field(index).map(|text| {
                text.split_once(['.', ','])
                    .filter(|it| matches!(it.1, "0" | "00"))
                    .map_or(text, |it| it.0)
            })
        };
        let max_length = match whole(self.max_length)? {
            "" => None,
            text => Some(
                text.parse().map_err(|_| format!("{} is not a maximum length", quoted(text)))?,
            ),
        };
        let asn = whole(self.asn)?
            .parse()
            .map_err(|error: savnet_codec::ParseError| error.to_string())?;
        super::roa(super::prefix(field(self.prefix)?)?, max_length, asn)
    }
}

fn rows(text: &[u8], delimiter: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
    // The text is in memory and is UTF-8, so reading cannot fail.
    builder
        .from_reader(text)
        .into_records()
        .flatten()
        .filter(|row| row.iter().any(|field| !field.is_empty()))
}

/// The delimiter, the columns, and how many rows come before the first ROA.
fn layout(text: &[u8]) -> Option<(u8, Columns, usize)> {
    let head = &text[..text.len().min(64 * 1024)];
    let with = |delimiter| {
        let header = |(index, row)| Some((delimiter, Columns::from_header(&row)?, index + 1));
        let headless = || {
            rows(head, delimiter)
                .next()
                .filter(|row| Columns::USUAL.roa(row).is_ok())
                .map(|_| (delimiter, Columns::USUAL, 0))
        };
        headless().or_else(|| rows(head, delimiter).take(MAX_PREAMBLE).enumerate().find_map(header))
    };
    [b',', b';', b'\t', b'|'].into_iter().find_map(with)
}

pub(super) fn export(text: &[u8]) -> io::Result<Export> {
    let unknown = "this is no export that we know: JSON, or CSV with the columns ASN, IP Prefix and Max Length";
    let (delimiter, columns, preamble) =
        layout(text).ok_or_else(|| invalid(format!("line 1: {unknown}")))?;
    let (mut roas, mut last_expiry, mut last) = (Vec::new(), None, None);
    let place =
        |row: &StringRecord| format!("line {}", row.position().map_or(0, csv::Position::line));
    for row in rows(text, delimiter).skip(preamble) {
        // Files that were joined repeat their header.
        match columns.roa(&row) {
            Ok(roa) if roas.len() < MAX_RECORDS => roas.push(roa),
            Ok(_) => return Err(invalid(format!("there are more than {MAX_RECORDS} records"))),
            Err(_) if Columns::from_header(&row).is_some() || row[0].starts_with('#') => continue,
            Err(cause) => return Err(at(place(&row), &invalid(cause))),
        }
        last_expiry =
            last_expiry.max(columns.expires.and_then(|index| row.get(index)?.parse::<u32>().ok()));
        last = Some(row);
    }

    // CSV has no end mark. A last row without a line end is cut off if it is a mere start of others.
    let unended = last.filter(|_| !text.ends_with(b"\n") && !text.ends_with(b"\r"));
    if let Some(last) = &unended {
        let (index, others) =
            (last.len() - 1, || rows(text, delimiter).skip(preamble).take(roas.len() - 1));
        let is_start = others().any(|row| {
            row.get(index)
                .is_some_and(|it| it.len() > last[index].len() && it.starts_with(&last[index]))
        });
        let is_short = roas.len() > 1 && others().all(|row| row.len() > last.len());
        if is_short || (is_start && others().all(|row| row.get(index) != last.get(index))) {
            return Err(at(place(last), &io::ErrorKind::UnexpectedEof.into()));
        }
    }
    Ok(Export {
        rpki: Rpki::new(roas, []),
        built: None,
        expires: last_expiry.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into())),
        warning: unended
            .map(|row| format!("{} has no line end, so the file may be cut off", place(&row))),
    })
}
