//! A lab without namespaces: the real daemons on loopback, and computed verdicts.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, ensure};
use ipnet::IpNet;
use savnet_rules::Urpf;
use toml::{Table, Value};

use crate::description::{Packet, read_toml};
use crate::trial::{SAVNET, URPF, filtered_interfaces};
use crate::{Description, Outcome, Router};

/// Runs each node's `savnet` with the backend `none`, and asks it about each flow's first hop.
/// The daemons run on until the result is dropped.
pub fn run_on_loopback(
    description: &Description,
    program: &Path,
) -> anyhow::Result<(Outcome, BTreeMap<String, Router>)> {
    let needs_bgp = description.nodes.values().any(|node| !node.bgp.is_empty());
    ensure!(
        !needs_bgp,
        "this lab runs other BGP daemons, which it can only do in network namespaces"
    );
    let configs = || {
        description.nodes.iter().filter_map(|(name, node)| Some((name, node.savnet.as_deref()?)))
    };

    let mut endpoints = BTreeMap::new();
    for ((name, _), number) in configs().zip(1..) {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(127, 17, 90, 0).to_bits() + number);
        let free = TcpListener::bind((address, 0)).and_then(|listener| listener.local_addr());
        endpoints.insert(name.as_str(), free.context("cannot listen on loopback")?);
    }
    let mut routers = BTreeMap::new();
    for (name, config) in configs() {
        let router = Router::with_config(
            program,
            &description.for_loopback(name, config, &endpoints)?.to_string(),
            None,
        );
        routers.entry(name.clone()).or_insert(router?).start()?;
    }
    routers.values().try_for_each(Router::wait_until_settled)?;

    let packets = description.packets()?;
    let mut columns: Vec<_> =
        [SAVNET, URPF[0].0, URPF[1].0].map(|label| (label.to_owned(), Vec::new())).into();
    for packet @ Packet { entry, source, .. } in &packets {
        let names = description
            .node(&entry.node)?
            .savnet
            .as_deref()
            .map(filtered_interfaces)
            .transpose()?;
        let filtered =
            names.is_some_and(|names| names.iter().any(|name| name.as_str() == entry.interface));
        let explain = || {
            routers[&entry.node].ask(&["explain", &alias(&entry.interface), &source.to_string()])
        };
        columns[0].1.push(!filtered || explain()?["verdict"] == "permit");
        for (column, (_, urpf)) in columns[1..].iter_mut().zip(URPF) {
            column.1.push(!filtered || description.passes_urpf(packet, urpf));
        }
    }
    Ok((Outcome::new(false, &packets, &columns), routers))
}

/// A name that no interface of the host has, whose routes would otherwise count.
fn alias(interface: &str) -> String {
    "+".chars().chain(interface.chars().take(14)).collect()
}

fn tables<'a>(file: &'a mut Table, key: &str) -> impl Iterator<Item = &'a mut Table> {
    file.get_mut(key)
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
        .filter_map(Value::as_table_mut)
}

fn set(file: &mut Table, table: &str, key: &str, value: impl Into<Value>) {
    if let Some(table) = file.entry(table).or_insert(Table::new().into()).as_table_mut() {
        table.insert(key.into(), value.into());
    }
}

impl Description {
    /// A node's routing table: each prefix with its metric and its interface.
    fn table(&self, node: &str) -> Vec<(IpNet, u32, &str)> {
        let ends = self.links.iter().flat_map(|link| &link.ends).filter(|end| end.node == node);
        let connected = ends.flat_map(|end| {
            end.addresses.iter().map(|address| (address.trunc(), 0, end.interface.as_str()))
        });
        let routes = self.nodes[node].routes.iter();
        connected
            .chain(routes.flat_map(|route| {
                route.to.iter().map(|&to| (to, route.metric, route.via.as_str()))
            }))
            .collect()
    }

    fn passes_urpf(&self, packet: &Packet<'_>, urpf: Urpf) -> bool {
        let covering = self
            .table(&packet.entry.node)
            .into_iter()
            .filter(|route| route.0.contains(&packet.source));
        let best = covering
            .min_by_key(|&(prefix, metric, _)| (std::cmp::Reverse(prefix.prefix_len()), metric));
        best.is_some_and(|(_, _, interface)| {
            urpf == Urpf::Loose || interface == packet.entry.interface
        })
    }

    fn owner(&self, address: IpAddr) -> Option<&str> {
        let on_loopback = self
            .nodes
            .iter()
            .find(|(_, node)| node.addresses.contains(&address))
            .map(|(name, _)| name);
        let mut ends = self.links.iter().flat_map(|link| &link.ends);
        let on_link = ends
            .find(|end| end.addresses.iter().any(|own| own.addr() == address))
            .map(|end| &end.node);
        on_loopback.or(on_link).map(String::as_str)
    }

    /// The node's configuration, with peers on loopback and with its routes as configured prefixes.
    fn for_loopback(
        &self,
        node: &str,
        config: &Path,
        endpoints: &BTreeMap<&str, SocketAddr>,
    ) -> anyhow::Result<Table> {
        let mut file: Table = read_toml(config)?;
        set(&mut file, "dataplane", "backend", "none");
        set(&mut file, "bgp", "listen", vec![endpoints[node].to_string()]);
        for peer in tables(&mut file, "peer") {
            let owner =
                peer.get("address").and_then(|address| self.owner(address.as_str()?.parse().ok()?));
            let endpoint = owner.and_then(|owner| endpoints.get(owner));
            let endpoint =
                endpoint.with_context(|| format!("a peer of {node} is no savnet of this lab"))?;
            peer.insert("address".into(), endpoint.ip().to_string().into());
            peer.insert("port".into(), i64::from(endpoint.port()).into());
            peer.retain(|key, _| !["local_address", "password_file"].contains(&key));
        }
        for interface in tables(&mut file, "interface") {
            let name = interface.get("name").and_then(Value::as_str).unwrap_or_default().to_owned();
            let edge = interface.get("role").is_none_or(|role| role.as_str() == Some("edge"));
            let own = self.table(node).into_iter().filter(|&(to, metric, via)| {
                via == name && to.prefix_len() > 0 && (edge || metric == 0)
            });
            let list = interface
                .entry(if edge { "prefixes" } else { "permit" })
                .or_insert(Value::Array(Vec::new()));
            list.as_array_mut()
                .into_iter()
                .for_each(|list| list.extend(own.clone().map(|route| route.0.to_string().into())));
            interface.insert("name".into(), alias(&name).into());
        }
        Ok(file)
    }
}
