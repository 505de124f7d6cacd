//! The formats that name prefixes, and filter no packets by themselves.

use std::io::{self, Write};

use savnet_codec::Afi;

use super::{List, joined};

pub(super) fn text(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    for list in lists {
        list.prefixes
            .iter()
            .try_for_each(|prefix| writeln!(out, "{} {} {prefix}", list.name, list.list))?;
    }
    Ok(())
}

pub(super) fn bird(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "# Made by savnet. Each set matches its prefixes and all inside them.")?;
    for list in lists {
        list.describe("#", out)?;
        for afi in Afi::ALL {
            let members = joined(list.prefixes(afi).map(|prefix| format!("\n  {prefix}+")), ",");
            writeln!(out, "define {} = [{members}\n];", list.identifier(afi))?;
        }
    }
    Ok(())
}

pub(super) fn frr(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "! Made by savnet. Each prefix list permits the prefixes of its list, and all inside them."
    )?;
    for list in lists {
        list.describe("!", out)?;
        for (afi, family) in Afi::ALL.into_iter().zip(["ip", "ipv6"]) {
            let inside = |prefix: ipnet::IpNet| {
                if prefix.prefix_len() < afi.bits() {
                    format!(" le {}", afi.bits())
                } else {
                    String::new()
                }
            };
            let entries =
                list.prefixes(afi).map(|prefix| format!("permit {prefix}{}", inside(prefix)));
            // The last entry also keeps an empty list from being an absent one.
            for (entry, number) in entries.chain(["deny any".into()]).zip(1..) {
                writeln!(
                    out,
                    "{family} prefix-list {} seq {number} {entry}",
                    list.identifier(afi)
                )?;
            }
        }
    }
    Ok(())
}
