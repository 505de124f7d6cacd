//! `show rules` and `plan`.

use std::io::{self, Write};

use savnet_engine::report::{Extent, List, Lists, Plan, Summary};

use super::Render;
use super::cells::{EMPTY, row, yes_or_no};

/// Bicone's guards, in the order of [`Summary::spared_by_guards`].
const GUARDS: [&str; 4] =
    ["1: leaked paths", "2: announced here", "3: ROAs behind it", "4: foreign origins"];

impl Render for Lists {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "INTERFACE\tLIST\tACTION\tENFORCED\tURPF\tPREFIX")?;
        for List { name, list, action, enforced, urpf, prefixes, .. } in &self.interfaces {
            let enforced = yes_or_no(*enforced);
            if prefixes.is_empty() {
                row(out, &[name, list, action, &enforced, urpf, &"(none)"])?;
            }
            for prefix in prefixes {
                row(out, &[name, list, action, &enforced, urpf, prefix])?;
            }
        }
        Ok(())
    }
}

impl Render for Plan {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let lists = &self.lists.interfaces;
        sizes_table(out, lists)?;
        guards_table(out, lists)?;
        rpki_coverage_table(out, lists)?;

        writeln!(out, "\nThe provider cone has {} ASes.", self.provider_cone.len())?;
        for file in &self.files {
            writeln!(out, "Read {} records from {:?}.", file.records, file.path)?;
        }
        writeln!(
            out,
            "To see the prefixes, add --json or run `savnet export --offline --format text`."
        )
    }
}

/// The external interfaces, by name. An edge interface has no summary.
fn summaries(lists: &[List]) -> impl Iterator<Item = (&String, &Summary)> {
    lists.iter().filter_map(|list| Some((&list.name, list.summary.as_ref()?)))
}

fn sizes_table(out: &mut dyn Write, lists: &[List]) -> io::Result<()> {
    writeln!(out, "INTERFACE\tMETHOD\tLIST\tACTION\tENFORCED\tURPF\tPREFIXES\tAGGREGATED")?;
    for List { name, list, action, enforced, urpf, prefixes, summary, .. } in lists {
        let method = summary.as_ref().map_or("edge", |summary| &summary.method);
        let enforced = yes_or_no(*enforced);
        let unaggregated = summary
            .as_ref()
            .and_then(|summary| summary.prefixes_before_aggregation)
            .map_or(EMPTY.into(), |count| count.to_string());
        row(out, &[name, &method, list, action, &enforced, urpf, &unaggregated, &prefixes.len()])?;
    }
    Ok(())
}

fn guards_table(out: &mut dyn Write, lists: &[List]) -> io::Result<()> {
    let mut guarded = summaries(lists)
        .filter_map(|(name, summary)| Some((name, summary.spared_by_guards.as_ref()?)))
        .peekable();
    if guarded.peek().is_none() {
        return Ok(());
    }

    writeln!(out, "\nINTERFACE\tEXEMPTED BY GUARD\tPREFIXES\tIPV4 ADDRESSES\tIPV6 /48S")?;
    for (name, exemptions) in guarded {
        for (guard, exempted) in GUARDS.iter().zip(exemptions) {
            let Extent { prefixes, ipv4_addresses, ipv6_slash_48s, .. } = exempted;
            row(out, &[name, guard, prefixes, ipv4_addresses, ipv6_slash_48s])?;
        }
    }
    Ok(())
}

fn rpki_coverage_table(out: &mut dyn Write, lists: &[List]) -> io::Result<()> {
    let mut analysed = summaries(lists)
        .filter(|(_, summary)| summary.prefixes_before_aggregation.is_some())
        .peekable();
    if analysed.peek().is_none() {
        return Ok(());
    }

    writeln!(
        out,
        "\nINTERFACE\tASES BEHIND IT\tWITH ROAS\tWITH ASPAS\tPREFIXES ANNOUNCED\tWITH ROAS"
    )?;
    for (name, summary) in analysed {
        row(
            out,
            &[
                name,
                &summary.cone_ases,
                &summary.cone_ases_with_roas,
                &summary.cone_ases_with_aspas,
                &summary.announced,
                &summary.announced_with_roas,
            ],
        )?;
    }
    writeln!(
        out,
        "An allowlist is safe only where the ROAs and ASPAs are complete. Elsewhere, use bicone."
    )
}
