//! `show status` and `show drops`.

use std::fmt::Display;
use std::io::{self, Write};

use savnet_engine::report::{InterfaceStatus, Source, SourceState, Status};

use super::Render;
use super::cells::{duration, row, yes_or_no};
use crate::report::{Drops, InterfaceDrops};

impl Render for Status {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { version, router_id, asn, spas, .. } = self;
        let uptime = duration(Some(self.uptime_seconds));
        let backend = &self.dataplane.backend;
        writeln!(
            out,
            "savnet {version}, router {router_id} in AS{asn}, up {uptime}, {spas} SPAs, \
             backend {backend}"
        )?;

        if self.healthy {
            writeln!(out, "All is well.")?;
        }
        for problem in &self.problems {
            writeln!(out, "Problem: {problem}")?;
        }
        for warning in &self.warnings {
            writeln!(out, "Warning: {warning}")?;
        }

        sources_table(out, &self.sources)?;
        interfaces_table(out, &self.interfaces)
    }
}

fn sources_table(out: &mut dyn Write, sources: &[Source]) -> io::Result<()> {
    writeln!(out, "\nSOURCE\tNAME\tSTATE\tENTRIES\tAGE")?;
    for source in sources {
        // `Display` gives the JSON keyword, which must stay "whole".
        let state: &dyn Display = match &source.state {
            SourceState::Whole => &"complete",
            other => other,
        };
        let age = duration(source.age_seconds);
        row(out, &[&source.kind, &source.name, state, &source.entries, &age])?;
    }
    Ok(())
}

fn interfaces_table(out: &mut dyn Write, interfaces: &[InterfaceStatus]) -> io::Result<()> {
    if interfaces.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "\nINTERFACE\tLIST\tRANGES\tWAITING\tACTION\tENFORCED\tCHECKED\tDENIED\tDROPPED"
    )?;
    for interface in interfaces {
        let InterfaceStatus { name, list, ranges, ranges_waiting, action, ipv4, ipv6, .. } =
            interface;
        let enforced = yes_or_no(interface.enforced);
        let checked = ipv4.checked + ipv6.checked;
        let denied = ipv4.denied + ipv6.denied;
        let dropped = ipv4.dropped + ipv6.dropped;
        row(
            out,
            &[name, list, ranges, ranges_waiting, action, &enforced, &checked, &denied, &dropped],
        )?;
    }
    Ok(())
}

impl Render for Drops {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "INTERFACE\tACTION\tFAMILY\tCHECKED\tDENIED\tDROPPED")?;
        for InterfaceDrops { name, action, ipv4, ipv6, .. } in &self.interfaces {
            row(out, &[name, action, &"ipv4", &ipv4.checked, &ipv4.denied, &ipv4.dropped])?;
            row(out, &[name, action, &"ipv6", &ipv6.checked, &ipv6.denied, &ipv6.dropped])?;
        }
        denied_sources_table(out, &self.interfaces)
    }
}

fn denied_sources_table(out: &mut dyn Write, interfaces: &[InterfaceDrops]) -> io::Result<()> {
    if interfaces.iter().all(|interface| interface.top_sources.is_empty()) {
        return Ok(());
    }
    writeln!(out, "\nSAMPLES\tINTERFACE\tDENIED SOURCE")?;
    for interface in interfaces {
        for source in &interface.top_sources {
            row(out, &[&source.samples, &interface.name, &source.address])?;
        }
    }
    writeln!(out, "To see why a source is denied: savnet explain INTERFACE SOURCE")
}
