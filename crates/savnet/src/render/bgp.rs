//! `show peers` and `show spa`.

use std::io::{self, Write};

use savnet_engine::report::{Peers, Spas};

use super::Render;
use super::cells::{EMPTY, comma_separated, duration, row, stale_mark, yes_or_no};

impl Render for Peers {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "PEER\tAS\tSTATE\tUP\tFAMILIES\tSPAS IN\tSPAS OUT\tROUTES\tLAST ERROR")?;
        for peer in &self.peers {
            row(
                out,
                &[
                    &peer.address,
                    &peer.asn,
                    &peer.state,
                    &duration(peer.uptime_seconds),
                    &comma_separated(&peer.families),
                    &peer.spas_received,
                    &peer.spas_advertised,
                    &peer.routes_received,
                    &peer.last_error.as_deref().unwrap_or(EMPTY),
                ],
            )?;
        }

        for peer in &self.peers {
            for (cause, count) in &peer.ignored {
                writeln!(out, "Ignored from {}: {cause} (count: {count})", peer.address)?;
            }
        }
        Ok(())
    }
}

impl Render for Spas {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "PREFIX\tORIGIN\tMIIG-TYPE\tTAG\tSOURCE FLAG\tFROM")?;
        for spa in &self.spas {
            let miig_type = match spa.miig_type {
                0 => "0 unknown",
                1 => "1 single",
                2 => "2 multi",
                _ => "?",
            };
            let source_flag = yes_or_no(spa.source_flag);
            let from = format!("{}{}", spa.from, stale_mark(spa.stale));
            row(out, &[&spa.prefix, &spa.origin, &miig_type, &spa.miig_tag, &source_flag, &from])?;
        }
        Ok(())
    }
}
