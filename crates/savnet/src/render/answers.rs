//! The reports that are sentences, not tables.

use std::io::{self, Write};

use savnet_engine::report::Verdict;

use super::Render;
use crate::report::{Check, Done};

impl Render for Verdict {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", self.verdict)?;
        for reason in &self.reasons {
            writeln!(out, "  {reason}")?;
        }
        Ok(())
    }
}

impl Render for Check {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "The configuration is valid.")
    }
}

impl Render for Done {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", self.message)
    }
}
