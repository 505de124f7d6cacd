//! A table for `nft -f`, which replaces an earlier export in one transaction.

use std::io::{self, Write};
use std::{error, fmt};

use savnet_codec::Afi;
use savnet_rules::link_scope::{self, Recipient, Traffic};
use savnet_rules::{Action, InterfaceName, ListKind};

use super::link_scope::ExemptPrefixes;
use super::list::{List, joined};

/// The name differs from that of the daemon's table, which a daemon on the same host would restore.
const TABLE: &str = "inet savnet_export";

/// An interface name that cannot be written in the language of `nft`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnsupportedName(InterfaceName);

impl fmt::Display for UnsupportedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the interface name {:?} cannot be written for nftables, which allows no quote, \
             backslash or `?`, and `*` only at the end of a longer name",
            self.0
        )
    }
}

impl error::Error for UnsupportedName {}

/// A string of `nft` has no escapes, and its only wildcard is a final star.
pub(super) fn check_name(name: InterfaceName) -> Result<(), UnsupportedName> {
    let stem = name.as_str().strip_suffix('*').unwrap_or(name.as_str());
    if stem.is_empty() || stem.contains(['"', '\\', '*', '?']) {
        return Err(UnsupportedName(name));
    }
    Ok(())
}

pub(super) fn write(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "# Made by savnet. Load it with `nft -f`.")?;
    // Declaring the table first lets the deletion succeed on the first load too.
    writeln!(out, "table {TABLE}")?;
    writeln!(out, "delete table {TABLE}")?;
    writeln!(out, "table {TABLE} {{")?;
    write_link_scope_chain(out)?;
    for list in lists {
        list.describe("  #", out)?;
        for afi in Afi::ALL {
            write_set(list, afi, out)?;
        }
        write_check_chain(list, out)?;
    }
    writeln!(out)?;
    write_base_chain(lists, out)?;
    writeln!(out, "}}")
}

/// The export leaves out the exemptions for a subnet's broadcast address and for IPsec.
fn write_link_scope_chain(out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "  chain link_scope {{")?;
    for afi in Afi::ALL {
        let exempt = ExemptPrefixes::of(afi);
        for (field, prefixes) in [("saddr", exempt.sources), ("daddr", exempt.destinations)] {
            if !prefixes.is_empty() {
                writeln!(
                    out,
                    "    {} {field} {{ {} }} accept",
                    header(afi),
                    joined(prefixes, ", ")
                )?;
            }
        }
    }
    let mut conditions: Vec<_> = link_scope::traffic_to(Recipient::Router).map(condition).collect();
    conditions.dedup();
    for condition in conditions {
        writeln!(out, "    {condition} fib daddr type local accept")?;
    }
    writeln!(out, "  }}")
}

/// The condition for traffic to the router. All UDP ports share one condition, for both families.
fn condition(traffic: &Traffic) -> String {
    match traffic {
        Traffic::From(prefix) => format!("{} saddr {prefix}", header(Afi::of(*prefix))),
        Traffic::To(prefix) => format!("{} daddr {prefix}", header(Afi::of(*prefix))),
        Traffic::ToMulticast(prefix) => format!("ip6 daddr {prefix}"),
        Traffic::Udp(..) => format!("udp dport {{ {} }}", joined(udp_ports_of_router(), ", ")),
        Traffic::Protocol(number) => format!("meta l4proto {number}"),
        Traffic::Icmpv6(types) => format!("icmpv6 type {}-{}", types.start(), types.end()),
        Traffic::Decrypted => "meta ipsec exists".into(),
    }
}

fn udp_ports_of_router() -> Vec<u16> {
    let mut all = Vec::new();
    for traffic in link_scope::traffic_to(Recipient::Router) {
        if let Traffic::Udp(_, ports) = traffic {
            all.extend(ports.clone());
        }
    }
    all
}

fn write_set(list: &List<'_>, afi: Afi, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "  set {} {{", list.identifier(afi))?;
    writeln!(out, "    type {afi}_addr")?;
    writeln!(out, "    flags interval")?;
    let elements = joined(list.prefixes(afi), ",\n      ");
    if !elements.is_empty() {
        writeln!(out, "    elements = {{")?;
        writeln!(out, "      {elements}")?;
        writeln!(out, "    }}")?;
    }
    writeln!(out, "  }}")
}

fn write_check_chain(list: &List<'_>, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "  chain {} {{", check_chain(list))?;
    let operator = match list.kind() {
        ListKind::Allow => "",
        ListKind::Block => "!= ",
    };
    for afi in Afi::ALL {
        writeln!(out, "    {} saddr {operator}@{} accept", header(afi), list.identifier(afi))?;
    }
    writeln!(out, "    jump link_scope")?;
    writeln!(out, "    counter")?;
    match list.action() {
        Action::Drop => writeln!(out, "    drop")?,
        Action::RateLimit(rate) => {
            writeln!(out, "    limit rate {rate}/second burst {rate} packets accept")?;
            writeln!(out, "    drop")?;
        }
        _ => writeln!(out, "    accept")?,
    }
    writeln!(out, "  }}")
}

fn write_base_chain(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "  chain prerouting {{")?;
    writeln!(out, "    type filter hook prerouting priority raw; policy accept;")?;
    // An exact name wins over a pattern.
    let (patterns, exact): (Vec<_>, Vec<_>) =
        lists.iter().partition(|list| list.interface.as_str().ends_with('*'));
    for list in exact.into_iter().chain(patterns) {
        writeln!(out, "    iifname \"{}\" goto {}", list.interface, check_chain(list))?;
    }
    writeln!(out, "  }}")
}

/// One chain serves both families, so its name ends in `_v4_v6`.
fn check_chain(list: &List<'_>) -> String {
    list.identifier(Afi::Ipv4) + "_v6"
}

fn header(afi: Afi) -> &'static str {
    match afi {
        Afi::Ipv4 => "ip",
        Afi::Ipv6 => "ip6",
    }
}
