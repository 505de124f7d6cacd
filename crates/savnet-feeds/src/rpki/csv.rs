//! The CSV that validators export, also as a spreadsheet saves it again.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use csv::{ReaderBuilder, StringRecord, Trim};
use savnet_codec::ParseError;
use savnet_rules::{Authorization, Rpki};

use super::fields::{self, normalized};
use super::{Export, MAX_RECORDS};
use crate::error::{at, cut_off, invalid, quoted};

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
        let max_length = match without_zero_fraction(field(self.max_length)?) {
            "" => None,
            text => match text.parse() {
                Ok(length) => Some(length),
                Err(_) => return Err(format!("{} is not a maximum length", quoted(text))),
            },
        };
        let asn = without_zero_fraction(field(self.asn)?);
        let asn = asn.parse().map_err(|error: ParseError| error.to_string())?;
        let prefix = fields::prefix(field(self.prefix)?)?;
        fields::roa(prefix, max_length, asn)
    }

    /// In seconds since 1970.
    fn expiry(self, row: &StringRecord) -> Option<u32> {
        row.get(self.expires?)?.parse().ok()
    }
}

/// A spreadsheet may write 24 as 24.0.
fn without_zero_fraction(number: &str) -> &str {
    match number.split_once(['.', ',']) {
        Some((integer, "0" | "00")) => integer,
        _ => number,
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

fn place(row: &StringRecord) -> String {
    format!("line {}", row.position().map_or(0, csv::Position::line))
}

#[derive(Debug, Clone, Copy)]
struct Layout {
    delimiter: u8,
    columns: Columns,
    /// How many rows come before the first ROA.
    preamble: usize,
}

impl Layout {
    fn detect(text: &[u8]) -> Option<Self> {
        let head = &text[..text.len().min(64 * 1024)];
        for delimiter in [b',', b';', b'\t', b'|'] {
            let first_row = rows(head, delimiter).next();
            if first_row.is_some_and(|row| Columns::USUAL.roa(&row).is_ok()) {
                return Some(Self { delimiter, columns: Columns::USUAL, preamble: 0 });
            }
            for (index, row) in rows(head, delimiter).take(MAX_PREAMBLE).enumerate() {
                if let Some(columns) = Columns::from_header(&row) {
                    return Some(Self { delimiter, columns, preamble: index + 1 });
                }
            }
        }
        None
    }

    fn data_rows(self, text: &[u8]) -> impl Iterator<Item = StringRecord> {
        rows(text, self.delimiter).skip(self.preamble)
    }

    /// CSV has no end mark, so a last row without a line end is compared with the rows before it. The
    /// row is cut off if it has fewer fields than all of them, or if its last field equals none of
    /// theirs but is the start of one.
    fn is_cut_off(self, text: &[u8], last_row: &StringRecord, earlier_count: usize) -> bool {
        let earlier = || self.data_rows(text).take(earlier_count);
        if earlier_count > 0 && earlier().all(|row| row.len() > last_row.len()) {
            return true;
        }
        let column = last_row.len() - 1;
        let last_field = &last_row[column];
        let continues =
            |field: &str| field.len() > last_field.len() && field.starts_with(last_field);
        earlier().any(|row| row.get(column).is_some_and(continues))
            && earlier().all(|row| row.get(column) != Some(last_field))
    }
}

pub(super) fn export(text: &[u8]) -> io::Result<Export> {
    let Some(layout) = Layout::detect(text) else {
        return Err(invalid(
            "line 1: this is not a known export format; use JSON, or CSV with the columns ASN, \
             IP Prefix and Max Length",
        ));
    };

    let mut roas = Vec::new();
    let mut last_expiry = None;
    let mut last_row = None;
    for row in layout.data_rows(text) {
        match layout.columns.roa(&row) {
            Ok(roa) if roas.len() < MAX_RECORDS => roas.push(roa),
            Ok(_) => return Err(invalid(format!("there are more than {MAX_RECORDS} records"))),
            // Files that were joined repeat their header.
            Err(_) if Columns::from_header(&row).is_some() || row[0].starts_with('#') => continue,
            Err(cause) => return Err(at(place(&row), &invalid(cause))),
        }
        last_expiry = last_expiry.max(layout.columns.expiry(&row));
        last_row = Some(row);
    }

    let mut warning = None;
    let has_line_end = text.ends_with(b"\n") || text.ends_with(b"\r");
    if !has_line_end && let Some(row) = last_row {
        if layout.is_cut_off(text, &row, roas.len() - 1) {
            return Err(at(place(&row), &cut_off()));
        }
        warning = Some(format!("{} has no line end, so the file may be cut off", place(&row)));
    }
    Ok(Export {
        rpki: Rpki::new(roas, []),
        built: None,
        expires: last_expiry.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into())),
        warning,
    })
}
