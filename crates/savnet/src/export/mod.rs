//! The lists in the languages of routers that we do not run on.

mod ios_xr;
mod junos;
mod nftables;
mod prefix_lists;

use std::fmt::Write as _;
use std::io::{self, Write};
use std::ops::Deref;

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_engine::report::{self, Lists};

use crate::render;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    /// A table for `nft -f`
    Nftables,
    /// Prefix sets for BIRD 2
    Bird,
    /// Prefix lists for FRR
    Frr,
    /// Firewall filters for Junos
    Junos,
    /// Access lists for Cisco IOS XR
    Iosxr,
    /// As `show rules --json`
    Json,
    /// One line per prefix: the interface, allow or block, and the prefix
    Text,
}

pub(crate) fn print(lists: Lists, format: Format) -> anyhow::Result<()> {
    let write = match format {
        Format::Json => return render::print(&lists, true),
        Format::Nftables => {
            lists.interfaces.iter().try_for_each(nftables::check_name)?;
            nftables::write
        }
        Format::Bird => prefix_lists::bird,
        Format::Frr => prefix_lists::frr,
        Format::Junos => junos::write,
        Format::Iosxr => ios_xr::write,
        Format::Text => prefix_lists::text,
    };
    let lists: Vec<_> = lists.interfaces.into_iter().map(List).collect();
    render::to_stdout(|out| write(&lists, out))
}

/// What an export does with a denied packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Count,
    Drop,
    Limit(u32),
}

/// One interface's list, with what the formats have in common.
#[derive(Debug)]
struct List(report::List);

impl Deref for List {
    type Target = report::List;

    fn deref(&self) -> &report::List {
        &self.0
    }
}

impl List {
    /// A name for one family's list that every format takes, and that no other interface shares:
    /// each byte but a letter or a digit becomes `_` and two hexadecimal digits.
    fn identifier(&self, afi: Afi) -> String {
        let mut identifier = String::from("savnet_");
        for byte in self.name.bytes() {
            _ = if byte.is_ascii_alphanumeric() {
                identifier.write_char(byte.into())
            } else {
                write!(identifier, "_{byte:02x}")
            };
        }
        identifier + if afi == Afi::Ipv4 { "_v4" } else { "_v6" }
    }

    fn prefixes(&self, afi: Afi) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().copied().filter(move |&prefix| Afi::of(prefix) == afi)
    }

    fn allows(&self) -> bool {
        self.list == "allow"
    }

    fn fate(&self) -> Fate {
        match (self.enforced, self.rate_limit) {
            (true, Some(rate)) => Fate::Limit(rate),
            (true, None) if self.action == "drop" => Fate::Drop,
            _ => Fate::Count,
        }
    }

    /// Comment lines that say what the list is. The name is escaped, so it cannot end a comment.
    fn describe(&self, mark: &str, out: &mut dyn Write) -> io::Result<()> {
        let held = if self.enforced { "" } else { ", but a safety rule makes it only count" };
        writeln!(
            out,
            "\n{mark} {}: {}list of sources; the action is {}{held}.",
            self.name.escape_default(),
            self.list,
            self.action
        )?;
        if self.urpf != "none" {
            writeln!(
                out,
                "{mark} Also turn on the router's own {} reverse-path check.",
                self.urpf
            )?;
        }
        Ok(())
    }
}

/// The sources and the destinations that no router forwards, and that keep a link working.
fn link_scope(afi: Afi) -> (&'static [&'static str], &'static [&'static str]) {
    match afi {
        Afi::Ipv4 => (&[], &["224.0.0.0/24", "255.255.255.255/32"]),
        Afi::Ipv6 => (&["::/128", "fe80::/10"], &["fe80::/10", "ff02::/16"]),
    }
}

fn joined<T: std::fmt::Display>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}
