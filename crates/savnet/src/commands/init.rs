//! `savnet init`: a first configuration, from this host's interfaces and routes.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Context;
use savnet_codec::Asn;
use savnet_feeds::kernel::{Change, Watcher};
use savnet_rules::{FactKind, Homing, InterfaceName, InterfacePolicy, Policy, Role};

/// With more routes than this, an interface is more likely an uplink than a customer's.
const MANY_ROUTES: usize = 10_000;
const PRIVATE_ASN: Asn = Asn(64512);

#[derive(Debug, Default)]
struct Seen {
    routes: usize,
    default_route: bool,
}

pub(super) fn run(asn: Option<Asn>) -> anyhow::Result<()> {
    let mut policy = Policy::new(PRIVATE_ASN, 1.into());
    policy.interfaces.push(InterfacePolicy::new("*".parse()?, Role::Edge(Homing::Single(None))));
    let mut interfaces = BTreeMap::<InterfaceName, Seen>::new();
    for change in
        Watcher::open(policy).context("cannot read this host's interfaces")?.poll(Duration::ZERO)
    {
        // A port of a bridge or a bond has no routes, so it is left out as it should be.
        if let Change::Fact(fact, _) = change
            && fact.kind == FactKind::Route
            && fact.interface.as_str() != "lo"
            && !fact.interface.as_str().contains(['*', '?'])
        {
            let seen = interfaces.entry(fact.interface).or_default();
            seen.routes += 1;
            seen.default_route |= fact.prefix.prefix_len() == 0;
        }
    }
    crate::render::to_stdout(|out| write(out, asn, router_id(), &interfaces))
}

/// The highest IPv4 address, on the loopback if it has one.
fn router_id() -> Option<Ipv4Addr> {
    let addresses = nix::ifaddrs::getifaddrs()
        .ok()?
        .filter_map(|it| Some((it.interface_name == "lo", it.address?.as_sockaddr_in()?.ip())));
    addresses
        .filter(|(_, address)| !address.is_loopback() && !address.is_link_local())
        .max()
        .map(|(_, address)| address)
}

fn write(
    out: &mut dyn Write,
    asn: Option<Asn>,
    router_id: Option<Ipv4Addr>,
    interfaces: &BTreeMap<InterfaceName, Seen>,
) -> io::Result<()> {
    writeln!(
        out,
        "# Drafted by `savnet init`. Every interface only counts, so nothing is dropped."
    )?;
    writeln!(
        out,
        "# The roles are guesses: check each, and remove the links between your own routers.\n"
    )?;
    writeln!(
        out,
        "asn = {}{}",
        asn.unwrap_or(PRIVATE_ASN).0,
        if asn.is_some() { "" } else { " # Put your own here." }
    )?;
    writeln!(
        out,
        "# Make it differ from that of this router's BGP daemon before you peer with a reflector."
    )?;
    writeln!(out, "router_id = \"{}\"", router_id.unwrap_or(Ipv4Addr::new(192, 0, 2, 1)))?;
    writeln!(
        out,
        "# Your address space. Set it before an external interface drops.\nown_prefixes = []"
    )?;
    writeln!(
        out,
        "\n# One for each other router that runs savnet.\n# [[peer]]\n# address = \"192.0.2.2\""
    )?;
    for (name, seen) in interfaces {
        let (role, why) = match seen {
            Seen { default_route: true, .. } => {
                ("provider", "a default route leads out of it".into())
            }
            Seen { routes: routes @ MANY_ROUTES.., .. } => {
                ("provider", format!("{routes} routes lead out of it"))
            }
            Seen { routes, .. } => {
                ("edge", format!("{routes} routes lead out of it, and no default route"))
            }
        };
        let name = toml::Value::from(name.as_str());
        writeln!(
            out,
            "\n[[interface]]\nname = {name}\nrole = \"{role}\" # Since {why}.\naction = \"count\""
        )?;
    }
    Ok(())
}
