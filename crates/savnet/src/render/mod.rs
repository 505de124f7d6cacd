//! Prints reports to standard output, as JSON or as text. Each submodule has the text of some reports.

mod answers;
mod bgp;
mod cells;
pub(crate) mod lab;
mod lists;
mod routes;
mod status;

use std::io::{self, BufWriter, Write};

use anyhow::bail;
use serde::Serialize;
use tabwriter::TabWriter;

/// A report that has a text form beside its JSON form.
pub(crate) trait Render: Serialize {
    /// Tabs in the text separate the columns of a table.
    fn render(&self, out: &mut dyn Write) -> io::Result<()>;
}

/// `json` is the value of `--json`.
pub(crate) fn print(report: &impl Render, json: bool) -> anyhow::Result<()> {
    to_stdout(|out| {
        if json {
            serde_json::to_writer(&mut *out, report)?;
            return writeln!(out);
        }
        let mut table = TabWriter::new(out).padding(2);
        report.render(&mut table)?;
        table.flush()
    })
}

/// A closed pipe is not an error: it means that a reader such as `head` has seen enough.
pub(crate) fn to_stdout(
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            bail!("cannot write the result: {error}")
        }
        _ => Ok(()),
    }
}
