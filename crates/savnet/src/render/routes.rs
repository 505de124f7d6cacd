//! `show routes`.

use std::io::{self, Write};

use savnet_engine::report::{FeedRoute, FeedRoutes, NeighborRoutes, SourceKind};

use super::Render;
use super::cells::{EMPTY, comma_separated, row, stale_mark};

impl Render for FeedRoutes {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        let Some(prefix) = self.prefix else { return neighbors_table(out, &self.neighbors) };
        if self.routes.is_empty() {
            return writeln!(out, "No feed has a route that overlaps {prefix}.");
        }
        routes_table(out, &self.routes)?;
        if self.routes_omitted > 0 {
            writeln!(out, "and {} more", self.routes_omitted)?;
        }
        Ok(())
    }
}

fn neighbors_table(out: &mut dyn Write, neighbors: &[NeighborRoutes]) -> io::Result<()> {
    writeln!(out, "NEIGHBOR\tINTERFACES\tIPV4\tIPV6\tSOURCE")?;
    for neighbor in neighbors {
        let asn = format!("AS{}", neighbor.asn);
        let interfaces = comma_separated(&neighbor.interfaces);
        let source = match (neighbor.source_kind, &neighbor.source) {
            (Some(kind), Some(name)) => source_name(kind, name) + stale_mark(neighbor.stale),
            _ => "none".into(),
        };
        row(out, &[&asn, &interfaces, &neighbor.ipv4, &neighbor.ipv6, &source])?;
    }
    Ok(())
}

fn routes_table(out: &mut dyn Write, routes: &[FeedRoute]) -> io::Result<()> {
    writeln!(out, "PREFIX\tPEER\tPATH\tSOURCE\tIGNORED")?;
    for route in routes {
        let peer = format!("AS{}", route.peer_asn);
        let source = source_name(route.source_kind, &route.source) + stale_mark(route.stale);
        let ignored = route.ignored.as_deref().unwrap_or(EMPTY);
        row(out, &[&route.prefix, &peer, &as_path(route), &source, &ignored])?;
    }
    Ok(())
}

fn source_name(kind: SourceKind, name: &str) -> String {
    format!("{kind} {}", name.escape_debug())
}

/// A route has no origin if its path is empty, or ends in an AS_SET, which is shown as `{...}`.
fn as_path(route: &FeedRoute) -> String {
    let mut hops: Vec<_> = route.path.iter().map(ToString::to_string).collect();
    if route.origin.is_none() {
        let end = if hops.is_empty() { EMPTY } else { "{...}" };
        hops.push(end.into());
    }
    hops.join(" ")
}
