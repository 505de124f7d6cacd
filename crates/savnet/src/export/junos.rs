//! Firewall filters for Junos, in the form that `load replace` takes.

use std::io::{self, Write};

use savnet_codec::Afi;

use super::{Fate, List, link_scope};

const FAMILIES: [(Afi, &str); 2] = [(Afi::Ipv4, "inet"), (Afi::Ipv6, "inet6")];

pub(super) fn write(lists: &[List], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "# Made by savnet. Load it with `load replace`, and attach each filter with")?;
    writeln!(out, "#   set interfaces INTERFACE unit UNIT family inet|inet6 filter input FILTER")?;
    for list in lists {
        list.describe("#", out)?;
        for (afi, family) in FAMILIES {
            let name = list.identifier(afi);
            writeln!(out, "policy-options {{\n    replace:\n    prefix-list {name} {{")?;
            list.prefixes(afi).try_for_each(|prefix| writeln!(out, "        {prefix};"))?;
            writeln!(out, "    }}\n}}\nfirewall {{")?;
            if let Fate::Limit(rate) = list.fate() {
                let exceeding = format!(
                    "if-exceeding-pps {{ pps-limit {}; packet-burst {rate}; }}",
                    rate.max(2)
                );
                writeln!(out, "    replace:\n    policer {name} {{ {exceeding} then discard; }}")?;
            }
            writeln!(out, "    family {family} {{\n        replace:\n        filter {name} {{")?;
            terms(list, afi, &name)
                .iter()
                .try_for_each(|term| writeln!(out, "            term {term}"))?;
            writeln!(out, "        }}\n    }}\n}}")?;
        }
    }
    Ok(())
}

fn terms(list: &List, afi: Afi, name: &str) -> Vec<String> {
    let (sources, destinations) = link_scope(afi);
    let mut terms = Vec::new();
    for (field, prefixes) in [("source", sources), ("destination", destinations)]
        .into_iter()
        .filter(|it| !it.1.is_empty())
    {
        terms.push(format!(
            "link-scope-{field} {{ from {{ {field}-address {{ {}; }} }} then accept; }}",
            prefixes.join("; ")
        ));
    }
    let deny = match list.fate() {
        Fate::Count => format!("then {{ count {name}; accept; }}"),
        Fate::Drop => format!("then {{ count {name}; discard; }}"),
        Fate::Limit(_) => format!("then {{ policer {name}; count {name}; accept; }}"),
    };
    let (listed, rest) =
        if list.allows() { ("then accept;", &*deny) } else { (&*deny, "then accept;") };
    // A term with an empty prefix list can match every packet.
    if list.prefixes(afi).next().is_some() {
        terms.push(format!("listed {{ from {{ source-prefix-list {{ {name}; }} }} {listed} }}"));
    }
    terms.push(format!("rest {{ {rest} }}"));
    terms
}
