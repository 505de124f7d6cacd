//! Sends a lab's flows through each method of filtering, and records the verdicts.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::path::Path;

use anyhow::Context;
use savnet_dataplane::{Ebpf, Nftables, Succession};
use savnet_rules::{
    Action, AddrSet, Dataplane, Filter, Filters, ListKind, Settings, Touched, Urpf,
};

use crate::description::{Packet, filtered_interfaces};
use crate::outcome::Column;
use crate::{Lab, Outcome, Receiver, Sender, wait_for};

const PORT: u16 = 9099;
/// The name of savnet's column.
pub(crate) const SAVNET: &str = "savnet";
/// The reverse-path checks that savnet is compared with, and the names of their columns.
pub(crate) const URPF: [(&str, Urpf); 2] =
    [("strict uRPF", Urpf::Strict), ("loose uRPF", Urpf::Loose)];

/// The name of a compared configuration's column. Verdicts are kept by that name, so it must differ
/// from those of the built-in columns.
fn column_name(label: &str) -> String {
    let is_built_in = label == SAVNET || URPF.iter().any(|&(name, _)| name == label);
    if is_built_in { format!("{label} (compared)") } else { label.into() }
}

/// The kernel's filters on a node that runs savnet.
struct NodeFilters<'a> {
    /// The node's savnet configuration.
    config: &'a Path,
    dataplane: Succession,
}

impl Lab {
    /// Tries no filter, strict and loose uRPF, each configuration to compare, and then savnet's own,
    /// which it leaves running.
    pub fn run(&mut self) -> anyhow::Result<Outcome> {
        self.start_speakers()?;
        self.wait_until_reachable()?;

        let mut columns = VecDeque::new();
        for (method, urpf) in URPF {
            self.install_urpf(urpf)?;
            columns.push_back(self.measure(method)?);
        }

        // savnet's own configuration runs last but has the first column, so this goes in reverse.
        let nodes = self.description.nodes.values();
        let labels: BTreeSet<_> = nodes.flat_map(|node| node.compare.keys().cloned()).collect();
        for label in labels.iter().rev() {
            self.restart_routers(Some(label))?;
            columns.push_front(self.measure(&column_name(label))?);
        }
        self.restart_routers(None)?;
        columns.push_front(self.measure(SAVNET)?);

        Ok(Outcome::measured(&self.description.packets()?, columns.make_contiguous()))
    }

    /// Sends each packet once through the filters as they are, and reports on savnet's column alone.
    pub fn try_flows(&self) -> anyhow::Result<Outcome> {
        Ok(Outcome::measured(&self.description.packets()?, &[self.measure(SAVNET)?]))
    }

    /// Waits until each node has learned its routes, and every packet arrives. Call this while
    /// nothing filters: if a packet cannot arrive even then, its loss later proves nothing.
    pub fn wait_until_reachable(&self) -> anyhow::Result<()> {
        for (name, node) in &self.description.nodes {
            wait_for(&format!("{name} to learn its routes"), || {
                Ok(self.namespaces[name].enter(|| look_up_routes(&node.learns)).ok())
            })?;
        }
        for packet in &self.description.packets()? {
            let (sender, receiver) = self.sockets_for(packet)?;
            wait_for(
                &format!("a path for {:?} from {}", packet.flow.about, packet.source),
                || {
                    // Sending fails until BGP has delivered the route.
                    _ = sender.send(0, (packet.destination, PORT).into());
                    Ok(receiver.drain().next().map(drop))
                },
            )?;
        }
        Ok(())
    }

    /// Starts every `savnet` afresh, without the rules that are now in the kernel.
    fn restart_routers(&mut self, label: Option<&str>) -> anyhow::Result<()> {
        self.routers.clear();
        for mut node in self.open_filters()? {
            node.dataplane.flush()?;
        }
        self.start_variant(label)
    }

    fn open_filters(&self) -> anyhow::Result<Vec<NodeFilters<'_>>> {
        let mut nodes = Vec::new();
        for (name, config) in self.description.savnet_nodes() {
            let dataplane = self.namespaces[name].enter(|| {
                let nftables = Box::new(Nftables::open()?);
                let ebpf = Box::new(Ebpf::open_to_remove()?);
                anyhow::Ok(Succession::new(nftables, Some(ebpf)))
            })?;
            nodes.push(NodeFilters { config, dataplane });
        }
        Ok(nodes)
    }

    /// Replaces all filters with the kernel's own reverse-path check, on the interfaces that savnet
    /// would filter.
    fn install_urpf(&self, urpf: Urpf) -> anyhow::Result<()> {
        let mut settings = Settings::new(ListKind::Block, Action::Drop);
        settings.urpf = urpf;
        let filter = Filter { settings, permitted: AddrSet::everything() };

        for NodeFilters { config, mut dataplane } in self.open_filters()? {
            dataplane.flush()?;
            let names = filtered_interfaces(config)?;
            let filters: Filters = names.into_iter().map(|name| (name, filter.clone())).collect();
            dataplane.apply(&filters, &Touched::new())?;
        }
        Ok(())
    }

    fn sockets_for(&self, packet: &Packet<'_>) -> anyhow::Result<(Sender, Receiver)> {
        let sender = Sender::new(&self.namespaces[&packet.flow.from], packet.via, packet.source)?;
        let receiver = Receiver::new(&self.namespaces[&packet.flow.to], PORT)?;
        Ok((sender, receiver))
    }

    /// Sends every packet through the filters as they are, which `method` names.
    fn measure(&self, method: &str) -> anyhow::Result<Column> {
        let mut filters = self.open_filters()?;
        let mut passed = Vec::new();
        for (packet, number) in self.description.packets()?.iter().zip(1..) {
            passed.push(self.passes(packet, number, &mut filters)?);
        }
        Ok(Column { method: method.into(), passed })
    }

    /// Sends one packet. It has passed when it arrives, and is blocked when a filter has counted it
    /// as dropped.
    fn passes(
        &self,
        packet: &Packet<'_>,
        number: u64,
        filters: &mut [NodeFilters<'_>],
    ) -> anyhow::Result<bool> {
        let (sender, receiver) = self.sockets_for(packet)?;
        let dropped_before = total_dropped(filters)?;
        sender.send(number, (packet.destination, PORT).into()).context("cannot send a packet")?;

        let what =
            format!("{:?} from {} to arrive or be dropped", packet.flow.about, packet.source);
        wait_for(&what, || {
            let blocked = total_dropped(filters)? > dropped_before;
            let arrived = receiver.drain().any(|received| received == number);
            Ok((arrived || blocked).then_some(arrived))
        })
    }
}

/// Fails unless the current namespace has a route to each address.
fn look_up_routes(addresses: &[IpAddr]) -> io::Result<()> {
    for &address in addresses {
        // Connecting a UDP socket looks up the route, and sends nothing.
        UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?.connect((address, PORT))?;
    }
    Ok(())
}

fn total_dropped(filters: &mut [NodeFilters<'_>]) -> anyhow::Result<u64> {
    let mut total = 0;
    for node in filters {
        for tally in node.dataplane.counters()?.values().flatten() {
            total += tally.dropped;
        }
    }
    Ok(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compared_configuration_never_takes_the_place_of_a_built_in_column() {
        let names = ["savnet", "loose uRPF", "EFP-uRPF"].map(column_name);
        assert_eq!(names, ["savnet (compared)", "loose uRPF (compared)", "EFP-uRPF"]);
    }
}
