//! A lab without namespaces: the real daemons on loopback, and computed verdicts.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, ensure};
use ipnet::IpNet;
use savnet_rules::Urpf;
use toml::{Table, Value};

use crate::description::{Packet, filtered_interfaces, read_toml};
use crate::outcome::Column;
use crate::trial::{SAVNET, URPF};
use crate::{Description, Outcome, Router};

/// The daemons listen on the addresses that follow this one.
const BASE_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 17, 90, 0);

/// Runs each node's `savnet` with the backend `none`, and asks it about each flow's first hop.
/// The daemons keep running until the result is dropped.
pub fn run_on_loopback(
    description: &Description,
    program: &Path,
) -> anyhow::Result<(Outcome, BTreeMap<String, Router>)> {
    let needs_bgp = description.nodes.values().any(|node| !node.bgp.is_empty());
    ensure!(
        !needs_bgp,
        "this lab runs other BGP daemons, which it can only do in network namespaces"
    );

    let routers = start_routers(description, program)?;
    let packets = description.packets()?;

    let mut savnet = Column { method: SAVNET.into(), passed: Vec::new() };
    for packet in &packets {
        let passed = !description.is_filtered(packet)? || savnet_permits(&routers, packet)?;
        savnet.passed.push(passed);
    }
    let mut columns = vec![savnet];
    for (method, urpf) in URPF {
        let mut passed = Vec::new();
        for packet in &packets {
            passed.push(!description.is_filtered(packet)? || description.passes_urpf(packet, urpf));
        }
        columns.push(Column { method: method.into(), passed });
    }
    Ok((Outcome::computed(&packets, &columns), routers))
}

/// Starts each node's `savnet` on a loopback address of its own, and waits until all have settled.
fn start_routers(
    description: &Description,
    program: &Path,
) -> anyhow::Result<BTreeMap<String, Router>> {
    let mut endpoints = BTreeMap::new();
    for ((name, _), number) in description.savnet_nodes().zip(1..) {
        let address = Ipv4Addr::from_bits(BASE_ADDRESS.to_bits() + number);
        // Binding port 0 makes the kernel choose a free port.
        let endpoint = TcpListener::bind((address, 0)).and_then(|listener| listener.local_addr());
        endpoints.insert(name, endpoint.context("cannot listen on loopback")?);
    }

    let mut routers = BTreeMap::new();
    for (name, config) in description.savnet_nodes() {
        let config = description.config_for_loopback(name, config, &endpoints)?;
        let mut router = Router::with_config(program, &config.to_string(), None)?;
        router.start()?;
        routers.insert(name.to_owned(), router);
    }
    for router in routers.values() {
        router.wait_until_settled()?;
    }
    Ok(routers)
}

fn savnet_permits(routers: &BTreeMap<String, Router>, packet: &Packet<'_>) -> anyhow::Result<bool> {
    let router = &routers[&packet.entry.node];
    let interface = alias(&packet.entry.interface);
    let explanation = router.ask(&["explain", &interface, &packet.source.to_string()])?;
    Ok(explanation["verdict"] == "permit")
}

/// Renames an interface, so that the daemon does not use the routes of a host interface with the
/// same name.
fn alias(interface: &str) -> String {
    "+".chars().chain(interface.chars().take(14)).collect()
}

/// The `[[key]]` tables of a file.
fn tables<'a>(file: &'a mut Table, key: &str) -> impl Iterator<Item = &'a mut Table> {
    let array = file.get_mut(key).and_then(Value::as_array_mut);
    array.into_iter().flatten().filter_map(Value::as_table_mut)
}

/// Sets `key` under `[table]`.
fn set(file: &mut Table, table: &str, key: &str, value: impl Into<Value>) {
    if let Some(table) = file.entry(table).or_insert(Table::new().into()).as_table_mut() {
        table.insert(key.into(), value.into());
    }
}

/// The metric of the route to a link's own subnet.
const CONNECTED_METRIC: u32 = 0;

/// A route that a node would have in its namespace.
struct TableEntry<'a> {
    prefix: IpNet,
    metric: u32,
    interface: &'a str,
}

impl Description {
    fn routing_table(&self, node: &str) -> Vec<TableEntry<'_>> {
        let mut table = Vec::new();
        for end in self.link_ends().filter(|end| end.node == node) {
            for address in &end.addresses {
                let prefix = address.trunc();
                table.push(TableEntry {
                    prefix,
                    metric: CONNECTED_METRIC,
                    interface: &end.interface,
                });
            }
        }
        for route in &self.nodes[node].routes {
            for &prefix in &route.to {
                table.push(TableEntry { prefix, metric: route.metric, interface: &route.via });
            }
        }
        table
    }

    /// Whether savnet is configured on the interface where the packet first arrives.
    fn is_filtered(&self, packet: &Packet<'_>) -> anyhow::Result<bool> {
        let Some(config) = &self.node(&packet.entry.node)?.savnet else { return Ok(false) };
        let names = filtered_interfaces(config)?;
        Ok(names.iter().any(|name| name.as_str() == packet.entry.interface))
    }

    fn passes_urpf(&self, packet: &Packet<'_>, urpf: Urpf) -> bool {
        let best_route = self
            .routing_table(&packet.entry.node)
            .into_iter()
            .filter(|route| route.prefix.contains(&packet.source))
            .min_by_key(|route| (Reverse(route.prefix.prefix_len()), route.metric));
        best_route
            .is_some_and(|route| urpf == Urpf::Loose || route.interface == packet.entry.interface)
    }

    /// The node that has `address` on its loopback or on a link.
    fn owner(&self, address: IpAddr) -> Option<&str> {
        if let Some((name, _)) =
            self.nodes.iter().find(|(_, node)| node.addresses.contains(&address))
        {
            return Some(name);
        }
        let end =
            self.link_ends().find(|end| end.addresses.iter().any(|own| own.addr() == address))?;
        Some(&end.node)
    }

    /// The node's configuration, with peers on loopback and with its routes as configured prefixes.
    fn config_for_loopback(
        &self,
        node: &str,
        config: &Path,
        endpoints: &BTreeMap<&str, SocketAddr>,
    ) -> anyhow::Result<Table> {
        let mut file: Table = read_toml(config)?;
        set(&mut file, "dataplane", "backend", "none");
        set(&mut file, "bgp", "listen", vec![endpoints[node].to_string()]);

        for peer in tables(&mut file, "peer") {
            let address = peer.get("address").and_then(|address| address.as_str()?.parse().ok());
            let endpoint = address
                .and_then(|address| endpoints.get(self.owner(address)?))
                .with_context(|| format!("a peer of {node} is not a savnet router of this lab"))?;
            peer.insert("address".into(), endpoint.ip().to_string().into());
            peer.insert("port".into(), i64::from(endpoint.port()).into());
            peer.retain(|key, _| !["local_address", "password_file"].contains(&key));
        }

        let routes = self.routing_table(node);
        for interface in tables(&mut file, "interface") {
            adapt_interface(interface, &routes);
        }
        Ok(file)
    }
}

/// Renames an `[[interface]]`, and configures what the daemon would have learned from the kernel:
/// the routes out of an edge interface, or the subnets on the link of an external one.
fn adapt_interface(interface: &mut Table, routes: &[TableEntry<'_>]) {
    let name = interface.get("name").and_then(Value::as_str).unwrap_or_default().to_owned();
    let is_edge = interface.get("role").is_none_or(|role| role.as_str() == Some("edge"));

    let key = if is_edge { "prefixes" } else { "permit" };
    if let Value::Array(list) = interface.entry(key).or_insert(Value::Array(Vec::new())) {
        for route in routes {
            let is_default = route.prefix.prefix_len() == 0;
            let is_connected = route.metric == CONNECTED_METRIC;
            if route.interface == name && !is_default && (is_edge || is_connected) {
                list.push(route.prefix.to_string().into());
            }
        }
    }
    interface.insert("name".into(), alias(&name).into());
}
