//! Firewall filters for Junos, in the form that `load replace` takes.

use std::io::{self, Write};

use savnet_codec::Afi;
use savnet_rules::{Action, ListKind};

use super::link_scope::ExemptPrefixes;
use super::list::{List, joined};

pub(super) fn write(lists: &[List<'_>], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "# Made by savnet. Load it with `load replace`, and attach each filter with")?;
    writeln!(out, "#   set interfaces INTERFACE unit UNIT family inet|inet6 filter input FILTER")?;
    for list in lists {
        list.describe("#", out)?;
        for afi in Afi::ALL {
            write_prefix_list(list, afi, out)?;
            write_firewall(list, afi, out)?;
        }
    }
    Ok(())
}

fn write_prefix_list(list: &List<'_>, afi: Afi, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "policy-options {{")?;
    writeln!(out, "    replace:")?;
    writeln!(out, "    prefix-list {} {{", list.identifier(afi))?;
    for prefix in list.prefixes(afi) {
        writeln!(out, "        {prefix};")?;
    }
    writeln!(out, "    }}")?;
    writeln!(out, "}}")
}

fn write_firewall(list: &List<'_>, afi: Afi, out: &mut dyn Write) -> io::Result<()> {
    let name = list.identifier(afi);
    let family = match afi {
        Afi::Ipv4 => "inet",
        Afi::Ipv6 => "inet6",
    };
    writeln!(out, "firewall {{")?;
    if let Action::RateLimit(rate) = list.action() {
        let limit = rate.get().max(2);
        let exceeding = format!("if-exceeding-pps {{ pps-limit {limit}; packet-burst {rate}; }}");
        writeln!(out, "    replace:")?;
        writeln!(out, "    policer {name} {{ {exceeding} then discard; }}")?;
    }
    writeln!(out, "    family {family} {{")?;
    writeln!(out, "        replace:")?;
    writeln!(out, "        filter {name} {{")?;
    for term in terms(list, afi, &name) {
        writeln!(out, "            term {term}")?;
    }
    writeln!(out, "        }}")?;
    writeln!(out, "    }}")?;
    writeln!(out, "}}")
}

fn terms(list: &List<'_>, afi: Afi, name: &str) -> Vec<String> {
    let accept = "then accept;";
    let mut terms = Vec::new();
    let exempt = ExemptPrefixes::of(afi);
    for (field, prefixes) in [("source", exempt.sources), ("destination", exempt.destinations)] {
        if !prefixes.is_empty() {
            let condition = format!("{field}-address {{ {}; }}", joined(prefixes, "; "));
            terms.push(format!("link-scope-{field} {{ from {{ {condition} }} {accept} }}"));
        }
    }

    let deny = match list.action() {
        Action::Drop => format!("then {{ count {name}; discard; }}"),
        Action::RateLimit(_) => format!("then {{ policer {name}; count {name}; accept; }}"),
        _ => format!("then {{ count {name}; accept; }}"),
    };
    let (listed, unlisted) = match list.kind() {
        ListKind::Allow => (accept, deny.as_str()),
        ListKind::Block => (deny.as_str(), accept),
    };
    // A term with an empty prefix list can match every packet.
    if list.prefixes(afi).next().is_some() {
        terms.push(format!("listed {{ from {{ source-prefix-list {{ {name}; }} }} {listed} }}"));
    }
    terms.push(format!("rest {{ {unlisted} }}"));
    terms
}
