//! The rows of the text tables, and the values in them.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

/// Stands in a cell that has no value.
pub(super) const EMPTY: &str = "-";

pub(super) fn row(out: &mut dyn Write, cells: &[&dyn Display]) -> io::Result<()> {
    let cells: Vec<_> = cells.iter().map(ToString::to_string).collect();
    writeln!(out, "{}", cells.join("\t"))
}

/// From one hour on, the seconds are left out.
pub(super) fn duration(seconds: Option<u64>) -> String {
    let Some(seconds) = seconds else { return EMPTY.into() };
    let rounded = if seconds < 3600 { seconds } else { seconds / 60 * 60 };
    humantime::format_duration(Duration::from_secs(rounded)).to_string()
}

pub(super) fn yes_or_no(value: bool) -> &'static str {
    if value { "yes" } else { "no" }
}

pub(super) fn comma_separated(names: &[String]) -> String {
    if names.is_empty() { EMPTY.into() } else { names.join(",") }
}

/// What follows the name of a source, to show whether its data is stale.
pub(super) fn stale_mark(stale: bool) -> &'static str {
    if stale { " (stale)" } else { "" }
}
