//! Access lists for Cisco IOS XR.

use std::io::{self, Write};

use savnet_codec::Afi;

use super::{Fate, List, link_scope};

pub(super) fn write(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "! Made by savnet. Load and commit it, and attach each list under its interface with"
    )?;
    writeln!(out, "!   ipv4|ipv6 access-group LIST ingress hardware-count")?;
    for list in lists {
        list.describe("!", out)?;
        if let Fate::Limit(_) = list.fate() {
            writeln!(out, "! An access list cannot limit a rate, so this one only counts.")?;
        }
        let deny = if list.fate() == Fate::Drop { "deny" } else { "permit" };
        let (listed, rest) = if list.allows() { ("permit", deny) } else { (deny, "permit") };
        for afi in Afi::ALL {
            let (name, (sources, destinations)) = (list.identifier(afi), link_scope(afi));
            let entries = sources.iter().map(|source| format!("permit {afi} {source} any"));
            let entries = entries.chain(
                destinations.iter().map(|destination| format!("permit {afi} any {destination}")),
            );
            let entries = entries
                .chain(list.prefixes(afi).map(|prefix| format!("{listed} {afi} {prefix} any")));
            writeln!(out, "no {afi} access-list {name}\n{afi} access-list {name}")?;
            for (entry, number) in entries.chain([format!("{rest} {afi} any any")]).zip(1..) {
                writeln!(out, " {number} {entry}")?;
            }
            writeln!(out, "!")?;
        }
    }
    Ok(())
}
