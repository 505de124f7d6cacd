//! A table for `nft -f`, which replaces an earlier export in one transaction.

use std::io::{self, Write};

use anyhow::ensure;
use savnet_codec::Afi;

use super::{Fate, List, joined, link_scope};

/// Not the daemon's table, which a daemon on the same host would restore.
const TABLE: &str = "inet savnet_export";
const PROTOCOLS: [(Afi, &str); 2] = [(Afi::Ipv4, "ip"), (Afi::Ipv6, "ip6")];

/// A string of nft has no escapes, and its only wildcard is a final star.
pub(super) fn check_name(list: &savnet_engine::report::List) -> anyhow::Result<()> {
    let stem = list.name.strip_suffix('*').unwrap_or(&list.name);
    ensure!(
        !stem.is_empty() && !stem.contains(['"', '\\', '*', '?']),
        "nftables cannot spell the interface name {:?}",
        list.name
    );
    Ok(())
}

pub(super) fn write(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "# Made by savnet. Load it with `nft -f`.\ntable {TABLE}\ndelete table {TABLE}\ntable {TABLE} {{"
    )?;
    writeln!(out, "  chain link_scope {{")?;
    for (afi, protocol) in PROTOCOLS {
        let (sources, destinations) = link_scope(afi);
        for (field, prefixes) in
            [("saddr", sources), ("daddr", destinations)].into_iter().filter(|it| !it.1.is_empty())
        {
            writeln!(out, "    {protocol} {field} {{ {} }} accept", prefixes.join(", "))?;
        }
    }
    let for_us = [
        "ip saddr 169.254.0.0/16",
        "udp dport { 67, 68, 546, 547 }",
        "meta l4proto 112",
        "icmpv6 type 133-137",
    ];
    for_us
        .iter()
        .try_for_each(|matches| writeln!(out, "    {matches} fib daddr type local accept"))?;
    writeln!(out, "  }}")?;

    let chain = |list: &List| list.identifier(Afi::Ipv4) + "_v6";
    for list in lists {
        list.describe("  #", out)?;
        let mut rules = Vec::new();
        for (afi, protocol) in PROTOCOLS {
            let (set, elements) = (list.identifier(afi), joined(list.prefixes(afi), ",\n      "));
            let elements = if elements.is_empty() {
                elements
            } else {
                format!("    elements = {{\n      {elements}\n    }}\n")
            };
            writeln!(
                out,
                "  set {set} {{\n    type {afi}_addr\n    flags interval\n{elements}  }}"
            )?;
            rules.push(format!(
                "{protocol} saddr {}@{set} accept",
                if list.allows() { "" } else { "!= " }
            ));
        }
        rules.extend(["jump link_scope".into(), "counter".into()]);
        match list.fate() {
            Fate::Count => rules.push("accept".into()),
            Fate::Drop => rules.push("drop".into()),
            Fate::Limit(rate) => rules.extend([
                format!("limit rate {rate}/second burst {rate} packets accept"),
                "drop".into(),
            ]),
        }
        writeln!(out, "  chain {} {{\n    {}\n  }}", chain(list), rules.join("\n    "))?;
    }

    writeln!(
        out,
        "\n  chain prerouting {{\n    type filter hook prerouting priority raw; policy accept;"
    )?;
    // An exact name wins over a pattern.
    let (patterns, exact): (Vec<_>, Vec<_>) =
        lists.iter().partition(|list| list.name.ends_with('*'));
    for list in exact.into_iter().chain(patterns) {
        writeln!(out, "    iifname \"{}\" goto {}", list.name, chain(list))?;
    }
    writeln!(out, "  }}\n}}")
}
