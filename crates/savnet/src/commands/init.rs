//! `savnet init`: a starter configuration, from this host's interfaces and routes.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Context;
use savnet_codec::Asn;
use savnet_feeds::kernel::{Change, Watcher};
use savnet_rules::{FactKind, Homing, InterfaceName, InterfacePolicy, Policy, Role};

/// An interface with this many routes is more likely an uplink than a link to a customer.
const MANY_ROUTES: usize = 10_000;
const PRIVATE_ASN: Asn = Asn(64512);
const EXAMPLE_ROUTER_ID: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// The routes that lead out of one interface.
#[derive(Debug, Default)]
struct Routes {
    count: usize,
    has_default: bool,
}

pub(super) fn run(asn: Option<Asn>) -> anyhow::Result<()> {
    let interfaces = routes_by_interface()?;
    crate::render::to_stdout(|out| {
        write_head(out, asn, guess_router_id())?;
        for (name, routes) in &interfaces {
            write_interface(out, name, routes)?;
        }
        Ok(())
    })
}

/// A port of a bridge or a bond has no routes, so it is rightly left out.
fn routes_by_interface() -> anyhow::Result<BTreeMap<InterfaceName, Routes>> {
    // The watcher reports the routes of edge interfaces, so every interface is made one.
    let mut policy = Policy::new(PRIVATE_ASN, 1.into());
    policy.interfaces.push(InterfacePolicy::new("*".parse()?, Role::Edge(Homing::Single(None))));
    let mut watcher = Watcher::open(policy).context("cannot read this host's interfaces")?;

    let mut interfaces = BTreeMap::<InterfaceName, Routes>::new();
    for change in watcher.poll(Duration::ZERO) {
        if let Change::Fact(fact, _) = change
            && fact.kind == FactKind::Route
            && fact.interface.as_str() != "lo"
            && !fact.interface.as_str().contains(['*', '?'])
        {
            let routes = interfaces.entry(fact.interface).or_default();
            routes.count += 1;
            if fact.prefix.prefix_len() == 0 {
                routes.has_default = true;
            }
        }
    }
    Ok(interfaces)
}

/// The highest IPv4 address of the loopback interface, or else of any interface.
fn guess_router_id() -> Option<Ipv4Addr> {
    let candidates = nix::ifaddrs::getifaddrs().ok()?.filter_map(|entry| {
        let address = entry.address?.as_sockaddr_in()?.ip();
        let is_usable = !address.is_loopback() && !address.is_link_local();
        let is_on_loopback = entry.interface_name == "lo";
        is_usable.then_some((is_on_loopback, address))
    });
    candidates.max().map(|(_, address)| address)
}

fn write_head(
    out: &mut dyn Write,
    asn: Option<Asn>,
    router_id: Option<Ipv4Addr>,
) -> io::Result<()> {
    let reminder = if asn.is_some() { "" } else { " # Put your own AS number here." };
    let asn = asn.unwrap_or(PRIVATE_ASN).0;
    let router_id = router_id.unwrap_or(EXAMPLE_ROUTER_ID);
    write!(
        out,
        r#"# Drafted by `savnet init`. Every interface only counts, so nothing is dropped.
# The roles are guesses: check each, and remove the links between your own routers.

asn = {asn}{reminder}
# Before you peer with a reflector, make sure that this router's BGP daemon has another ID.
router_id = "{router_id}"
# Your address space. Set it before you let an external interface drop packets.
own_prefixes = []

# Add one [[peer]] for each other router that runs savnet.
# [[peer]]
# address = "192.0.2.2"
"#
    )
}

fn write_interface(out: &mut dyn Write, name: &InterfaceName, routes: &Routes) -> io::Result<()> {
    let count = routes.count;
    let (role, reason) = if routes.has_default {
        ("provider", "a default route leads out of it".into())
    } else if count >= MANY_ROUTES {
        ("provider", format!("{count} routes lead out of it"))
    } else {
        ("edge", format!("{count} routes lead out of it, and no default route"))
    };
    let quoted_name = toml::Value::from(name.as_str());
    write!(
        out,
        r#"
[[interface]]
name = {quoted_name}
role = "{role}" # Guessed because {reason}.
action = "count"
"#
    )
}
