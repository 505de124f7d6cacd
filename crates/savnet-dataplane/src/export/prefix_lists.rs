//! The formats that name prefixes, and filter no packets by themselves.

use std::io::{self, Write};

use savnet_codec::Afi;

use super::list::{List, joined};

pub(super) fn write_text(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    for list in lists {
        for afi in Afi::ALL {
            for prefix in list.prefixes(afi) {
                writeln!(out, "{} {} {prefix}", list.interface, list.kind())?;
            }
        }
    }
    Ok(())
}

pub(super) fn write_bird(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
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

pub(super) fn write_frr(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "! Made by savnet. Each prefix list permits the prefixes of its list, and all inside them."
    )?;
    for list in lists {
        list.describe("!", out)?;
        for afi in Afi::ALL {
            write_frr_prefix_list(list, afi, out)?;
        }
    }
    Ok(())
}

fn write_frr_prefix_list(list: &List<'_>, afi: Afi, out: &mut dyn Write) -> io::Result<()> {
    let family = match afi {
        Afi::Ipv4 => "ip",
        Afi::Ipv6 => "ipv6",
    };
    let command = format!("{family} prefix-list {}", list.identifier(afi));
    let mut number = 1;
    for prefix in list.prefixes(afi) {
        write!(out, "{command} seq {number} permit {prefix}")?;
        if prefix.prefix_len() < afi.bits() {
            write!(out, " le {}", afi.bits())?;
        }
        writeln!(out)?;
        number += 1;
    }
    // The last entry also keeps an empty list from being an absent one.
    writeln!(out, "{command} seq {number} deny any")
}
