//! The result of `savnet lab`.

use std::collections::HashSet;
use std::io::{self, Write};

use savnet_lab::{Outcome, Row, Total};
use serde::Serialize;

use super::Render;

/// A lab's outcome, and which of its rows the text shows. The JSON always has every row.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub(crate) struct LabReport<'a> {
    pub(crate) outcome: &'a Outcome,
    #[serde(skip)]
    pub(crate) rows: Rows,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Rows {
    All,
    /// The rows on which savnet is wrong, and those on which the methods differ. Of the latter, one
    /// stands for all rows of its flow that have the same verdicts. A single method cannot be compared
    /// with any other, so all of its rows are shown.
    Notable,
}

impl Rows {
    /// Whether to show a row with these verdicts: one for each method, with savnet's first.
    /// `repeats_earlier` is whether an earlier row of its flow has the same verdicts.
    fn includes(self, verdicts: &[Verdict], repeats_earlier: bool) -> bool {
        match (self, verdicts) {
            (Self::All, _) | (Self::Notable, [] | [_]) => true,
            (Self::Notable, [savnet, others @ ..]) => {
                let methods_differ = others.iter().any(|other| other != savnet);
                savnet.is_wrong() || (methods_differ && !repeats_earlier)
            }
        }
    }
}

/// What one method did with one packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Verdict {
    Permit,
    Block,
    ImproperPermit,
    ImproperBlock,
}

impl Verdict {
    fn of(row: &Row, method: &str) -> Self {
        match (row.legitimate, row.passed[method]) {
            (true, true) => Self::Permit,
            (true, false) => Self::ImproperBlock,
            (false, true) => Self::ImproperPermit,
            (false, false) => Self::Block,
        }
    }

    fn is_wrong(self) -> bool {
        matches!(self, Self::ImproperPermit | Self::ImproperBlock)
    }

    fn word(self) -> &'static str {
        match self {
            Self::Permit => "pass",
            Self::Block => "block",
            Self::ImproperPermit => "PASSED",
            Self::ImproperBlock => "BLOCKED",
        }
    }
}

impl Render for LabReport<'_> {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        self.flows_table(out)?;
        totals_table(out, &self.outcome.totals)?;

        let footnote = if self.outcome.real_packets {
            "Each verdict is that of a real packet. Wrong ones are in capitals."
        } else {
            "No packets were sent: the daemons ran on loopback with the backend none, and these \
             verdicts are computed."
        };
        writeln!(out, "\n{footnote}")
    }
}

impl LabReport<'_> {
    fn flows_table(&self, out: &mut dyn Write) -> io::Result<()> {
        let Outcome { flows, totals, .. } = self.outcome;
        let methods: Vec<_> = totals.iter().map(|total| total.method.as_str()).collect();

        let mut seen = HashSet::new();
        let mut shown = 0;
        for row in flows {
            let verdicts: Vec<_> = methods.iter().map(|method| Verdict::of(row, method)).collect();
            let repeats_earlier = !seen.insert((&row.about, verdicts.clone()));
            if !self.rows.includes(&verdicts, repeats_earlier) {
                continue;
            }
            if shown == 0 {
                writeln!(out, "TRAFFIC\tFLOW\tSOURCE\tENTERS AT\t{}", methods.join("\t"))?;
            }
            flow_row(out, row, &verdicts)?;
            shown += 1;
        }

        let left_out = flows.len() - shown;
        if left_out > 0 {
            writeln!(out, "{left_out} of {} rows are hidden. Use --all to see them.", flows.len())?;
        }
        Ok(())
    }
}

fn flow_row(out: &mut dyn Write, row: &Row, verdicts: &[Verdict]) -> io::Result<()> {
    let Row { source, router, interface, .. } = row;
    let traffic = if row.legitimate { "legitimate" } else { "spoofed" };
    let about = row.about.replace(char::is_control, " ");
    let words: Vec<_> = verdicts.iter().map(|verdict| verdict.word()).collect();
    writeln!(out, "{traffic}\t{about}\t{source}\t{router} {interface}\t{}", words.join("\t"))
}

fn totals_table(out: &mut dyn Write, totals: &[Total]) -> io::Result<()> {
    writeln!(out, "\nMETHOD\tLEGITIMATE BLOCKED\tSPOOFED PASSED")?;
    for Total { method, legitimate, legitimate_blocked, spoofed, spoofed_passed, .. } in totals {
        writeln!(
            out,
            "{method}\t{legitimate_blocked} of {legitimate}\t{spoofed_passed} of {spoofed}"
        )?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::Rows;
    use super::Verdict::{Block, ImproperBlock, ImproperPermit, Permit};

    #[test]
    fn a_row_on_which_every_method_is_right_is_shown_only_on_request() {
        for verdicts in [[Permit; 3], [Block; 3]] {
            assert!(!Rows::Notable.includes(&verdicts, false));
            assert!(Rows::All.includes(&verdicts, false));
        }
    }

    #[test]
    fn a_row_on_which_the_methods_differ_is_shown() {
        assert!(Rows::Notable.includes(&[Permit, ImproperBlock, Permit], false));
        assert!(Rows::Notable.includes(&[Block, Block, ImproperPermit], false));
        assert!(Rows::Notable.includes(&[ImproperBlock, Permit, Permit], false));
    }

    #[test]
    fn a_row_on_which_savnet_is_wrong_is_shown_even_if_all_methods_agree() {
        assert!(Rows::Notable.includes(&[ImproperBlock; 3], false));
        assert!(Rows::Notable.includes(&[ImproperPermit; 3], false));
    }

    #[test]
    fn a_repeated_row_is_shown_only_if_savnet_is_wrong() {
        assert!(!Rows::Notable.includes(&[Permit, ImproperBlock, Permit], true));
        assert!(Rows::Notable.includes(&[ImproperBlock, Permit, Permit], true));
    }

    #[test]
    fn every_row_of_a_single_method_is_shown() {
        for verdict in [Permit, Block, ImproperPermit, ImproperBlock] {
            assert!(Rows::Notable.includes(&[verdict], false));
        }
    }
}
