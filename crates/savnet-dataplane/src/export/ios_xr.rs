//! Access lists for Cisco IOS XR.

use std::io::{self, Write};

use savnet_codec::Afi;
use savnet_rules::{Action, ListKind};

use super::link_scope::ExemptPrefixes;
use super::list::List;

pub(super) fn write(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "! Made by savnet. Load and commit it, and attach each list under its interface with"
    )?;
    writeln!(out, "!   ipv4|ipv6 access-group LIST ingress hardware-count")?;
    for list in lists {
        list.describe("!", out)?;
        if let Action::RateLimit(_) = list.action() {
            writeln!(out, "! An access list cannot limit a rate, so this one only counts.")?;
        }
        for afi in Afi::ALL {
            write_access_list(list, afi, out)?;
        }
    }
    Ok(())
}

fn write_access_list(list: &List<'_>, afi: Afi, out: &mut dyn Write) -> io::Result<()> {
    let name = list.identifier(afi);
    writeln!(out, "no {afi} access-list {name}")?;
    writeln!(out, "{afi} access-list {name}")?;

    let mut number = 0;
    let mut write_entry = |entry: std::fmt::Arguments<'_>| {
        number += 1;
        writeln!(out, " {number} {entry}")
    };
    let exempt = ExemptPrefixes::of(afi);
    for source in exempt.sources {
        write_entry(format_args!("permit {afi} {source} any"))?;
    }
    for destination in exempt.destinations {
        write_entry(format_args!("permit {afi} any {destination}"))?;
    }

    let deny = if list.action() == Action::Drop { "deny" } else { "permit" };
    let (listed, unlisted) = match list.kind() {
        ListKind::Allow => ("permit", deny),
        ListKind::Block => (deny, "permit"),
    };
    for prefix in list.prefixes(afi) {
        write_entry(format_args!("{listed} {afi} {prefix} any"))?;
    }
    write_entry(format_args!("{unlisted} {afi} any any"))?;
    writeln!(out, "!")
}
