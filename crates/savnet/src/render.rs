//! Reports as text for people.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use savnet_engine::report::{FeedRoutes, Lists, Peers, Plan, Spas, Status, Verdict};
use serde::Serialize;
use tabwriter::TabWriter;

use crate::report::{Check, Done, Drops};

/// Tabs in the text separate the columns of a table.
pub(crate) trait Render: Serialize {
    fn render(&self, out: &mut dyn Write) -> io::Result<()>;
}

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

/// A reader that has seen enough, such as `head`, is no failure.
pub(crate) fn to_stdout(
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::anyhow!("cannot write the result: {error}"))
        }
        _ => Ok(()),
    }
}

fn row(out: &mut dyn Write, cells: &[&dyn Display]) -> io::Result<()> {
    writeln!(out, "{}", cells.iter().map(ToString::to_string).collect::<Vec<_>>().join("\t"))
}

fn age(seconds: Option<u64>) -> String {
    let rounded = |seconds| if seconds < 3600 { seconds } else { seconds / 60 * 60 };
    seconds.map_or("-".into(), |seconds| {
        humantime::format_duration(Duration::from_secs(rounded(seconds))).to_string()
    })
}

fn yes(value: bool) -> &'static str {
    if value { "yes" } else { "no" }
}

impl Render for Status {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { version, router_id, asn, spas, .. } = self;
        let (uptime, backend) = (age(Some(self.uptime_seconds)), &self.dataplane.backend);
        writeln!(
            out,
            "savnet {version}, router {router_id} in AS{asn}, up {uptime}, {spas} SPAs, backend {backend}"
        )?;
        if self.healthy {
            writeln!(out, "All is well.")?;
        }
        self.problems.iter().try_for_each(|problem| writeln!(out, "Problem: {problem}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}"))?;
        writeln!(out, "\nSOURCE\tNAME\tSTATE\tENTRIES\tAGE")?;
        for source in &self.sources {
            row(
                out,
                &[
                    &source.kind,
                    &source.name,
                    &source.state,
                    &source.entries,
                    &age(source.age_seconds),
                ],
            )?;
        }
        if !self.interfaces.is_empty() {
            writeln!(
                out,
                "\nINTERFACE\tLIST\tRANGES\tWAITING\tACTION\tENFORCED\tCHECKED\tDENIED\tDROPPED"
            )?;
        }
        for each in &self.interfaces {
            let (v4, v6) = (each.ipv4, each.ipv6);
            let (checked, denied, dropped) =
                (v4.checked + v6.checked, v4.denied + v6.denied, v4.dropped + v6.dropped);
            let enforced = yes(each.enforced);
            row(
                out,
                &[
                    &each.name,
                    &each.list,
                    &each.ranges,
                    &each.ranges_waiting,
                    &each.action,
                    &enforced,
                    &checked,
                    &denied,
                    &dropped,
                ],
            )?;
        }
        Ok(())
    }
}

impl Render for FeedRoutes {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let source = |kind: &dyn Display, name: &str, stale| {
            format!("{kind} {}{}", name.escape_debug(), if stale { " (stale)" } else { "" })
        };
        let Some(prefix) = self.prefix else {
            writeln!(out, "NEIGHBOR\tINTERFACES\tIPV4\tIPV6\tSOURCE")?;
            for it in &self.neighbors {
                let interfaces =
                    if it.interfaces.is_empty() { "-".into() } else { it.interfaces.join(",") };
                let from = it.source_kind.zip(it.source.as_ref());
                let from = from.map_or("none".into(), |(kind, name)| source(&kind, name, it.stale));
                row(out, &[&format!("AS{}", it.asn), &interfaces, &it.ipv4, &it.ipv6, &from])?;
            }
            return Ok(());
        };
        if self.routes.is_empty() {
            return writeln!(out, "No feed has a route that overlaps {prefix}.");
        }
        writeln!(out, "PREFIX\tPEER\tPATH\tSOURCE\tIGNORED")?;
        for it in &self.routes {
            let mut path: Vec<_> = it.path.iter().map(ToString::to_string).collect();
            if it.origin.is_none() {
                path.push(if path.is_empty() { "-" } else { "{...}" }.into());
            }
            let (peer, ignored) =
                (format!("AS{}", it.peer_asn), it.ignored.as_deref().unwrap_or("-"));
            let from = source(&it.source_kind, &it.source, it.stale);
            row(out, &[&it.prefix, &peer, &path.join(" "), &from, &ignored])?;
        }
        if self.routes_omitted > 0 {
            writeln!(out, "and {} more", self.routes_omitted)?;
        }
        Ok(())
    }
}

impl Render for Peers {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "PEER\tAS\tSTATE\tUP\tFAMILIES\tSPAS IN\tSPAS OUT\tROUTES\tLAST ERROR")?;
        for peer in &self.peers {
            let families =
                if peer.families.is_empty() { "-".into() } else { peer.families.join(",") };
            let (up, error) = (age(peer.uptime_seconds), peer.last_error.as_deref().unwrap_or("-"));
            row(
                out,
                &[
                    &peer.address,
                    &peer.asn,
                    &peer.state,
                    &up,
                    &families,
                    &peer.spas_received,
                    &peer.spas_advertised,
                    &peer.routes_received,
                    &error,
                ],
            )?;
        }
        for peer in &self.peers {
            peer.ignored.iter().try_for_each(|(cause, count)| {
                writeln!(out, "{}: {count} times, {cause}", peer.address)
            })?;
        }
        Ok(())
    }
}

impl Render for Drops {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "INTERFACE\tACTION\tFAMILY\tCHECKED\tDENIED\tDROPPED")?;
        for each in &self.interfaces {
            for (family, it) in [("ipv4", each.ipv4), ("ipv6", each.ipv6)] {
                row(
                    out,
                    &[&each.name, &each.action, &family, &it.checked, &it.denied, &it.dropped],
                )?;
            }
        }
        let mut sources = self
            .interfaces
            .iter()
            .flat_map(|each| each.top_sources.iter().map(move |it| (&each.name, it)))
            .peekable();
        if sources.peek().is_some() {
            writeln!(out, "\nSAMPLES\tINTERFACE\tDENIED SOURCE")?;
            sources.try_for_each(|(name, it)| row(out, &[&it.samples, name, &it.address]))?;
            writeln!(out, "To see why: savnet explain INTERFACE SOURCE")?;
        }
        Ok(())
    }
}

impl Render for Spas {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "PREFIX\tORIGIN\tMIIG-TYPE\tTAG\tSOURCE FLAG\tFROM")?;
        self.spas.iter().try_for_each(|spa| {
            let miig_type = ["0 unknown", "1 single", "2 multi"]
                .get(usize::from(spa.miig_type))
                .unwrap_or(&"?");
            let from = format!("{}{}", spa.from, if spa.stale { " (stale)" } else { "" });
            row(
                out,
                &[&spa.prefix, &spa.origin, miig_type, &spa.miig_tag, &yes(spa.source_flag), &from],
            )
        })
    }
}

impl Render for Lists {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "INTERFACE\tLIST\tACTION\tENFORCED\tURPF\tPREFIX")?;
        for list in &self.interfaces {
            let mut line = |prefix: &dyn Display| {
                row(
                    out,
                    &[
                        &list.name,
                        &list.list,
                        &list.action,
                        &yes(list.enforced),
                        &list.urpf,
                        prefix,
                    ],
                )
            };
            if list.prefixes.is_empty() {
                line(&"(none)")?;
            }
            list.prefixes.iter().try_for_each(|prefix| line(prefix))?;
        }
        Ok(())
    }
}

impl Render for Plan {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let lists = &self.lists.interfaces;
        writeln!(out, "INTERFACE\tMETHOD\tLIST\tACTION\tENFORCED\tURPF\tPREFIXES\tAGGREGATED")?;
        for list in lists {
            let method = list.summary.as_ref().map_or("edge", |summary| &summary.method);
            let before =
                list.summary.as_ref().and_then(|summary| summary.prefixes_before_aggregation);
            let before = before.map_or("-".into(), |count| count.to_string());
            row(
                out,
                &[
                    &list.name,
                    &method,
                    &list.list,
                    &list.action,
                    &yes(list.enforced),
                    &list.urpf,
                    &before,
                    &list.prefixes.len(),
                ],
            )?;
        }

        let summaries =
            || lists.iter().filter_map(|list| Some((&list.name, list.summary.as_ref()?)));
        let mut guarded = summaries()
            .filter_map(|(name, summary)| Some((name, summary.spared_by_guards.as_ref()?)))
            .peekable();
        if guarded.peek().is_some() {
            writeln!(out, "\nINTERFACE\tSPARED BY GUARD\tPREFIXES\tIPV4 ADDRESSES\tIPV6 /48S")?;
        }
        let guards =
            ["1: leaked paths", "2: announced here", "3: ROAs behind it", "4: foreign origins"];
        for (name, spared) in guarded {
            guards.iter().zip(spared).try_for_each(|(guard, it)| {
                row(out, &[name, guard, &it.prefixes, &it.ipv4_addresses, &it.ipv6_slash_48s])
            })?;
        }

        let mut analysed = summaries()
            .filter(|(_, summary)| summary.prefixes_before_aggregation.is_some())
            .peekable();
        if analysed.peek().is_some() {
            writeln!(
                out,
                "\nINTERFACE\tASES BEHIND IT\tWITH ROAS\tWITH ASPAS\tPREFIXES ANNOUNCED\tWITH ROAS"
            )?;
            analysed.try_for_each(|(name, it)| {
                row(
                    out,
                    &[
                        name,
                        &it.cone_ases,
                        &it.cone_ases_with_roas,
                        &it.cone_ases_with_aspas,
                        &it.announced,
                        &it.announced_with_roas,
                    ],
                )
            })?;
            writeln!(
                out,
                "An allowlist is safe only where these are complete. Elsewhere, take bicone."
            )?;
        }
        writeln!(out, "\nThe provider cone has {} ASes.", self.provider_cone.len())?;
        self.files
            .iter()
            .try_for_each(|file| writeln!(out, "{:?} gave {} records.", file.path, file.records))?;
        writeln!(
            out,
            "For the prefixes themselves, add --json or run `savnet export --offline --format text`."
        )
    }
}

impl Render for Verdict {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", self.verdict)?;
        self.reasons.iter().try_for_each(|reason| writeln!(out, "  {reason}"))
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
