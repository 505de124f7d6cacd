//! Sends a lab's flows through each way of filtering, and tabulates the verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::path::Path;

use anyhow::Context;
use savnet_dataplane::{Ebpf, Nftables, Succession};
use savnet_rules::{
    Action, AddrSet, Dataplane, Filter, Filters, InterfaceName, ListKind, Settings, Touched, Urpf,
};
use serde::{Deserialize, Serialize};

use crate::description::{Packet, read_toml};
use crate::{Lab, Receiver, Sender, wait_for};

const PORT: u16 = 9099;
pub(crate) const SAVNET: &str = "savnet";
pub(crate) const URPF: [(&str, Urpf); 2] =
    [("strict uRPF", Urpf::Strict), ("loose uRPF", Urpf::Loose)];

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// False if the verdicts were only computed.
    pub real_packets: bool,
    pub flows: Vec<Row>,
    /// One for each way of filtering, savnet first.
    pub totals: Vec<Total>,
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub about: String,
    pub legitimate: bool,
    pub source: IpAddr,
    pub router: String,
    pub interface: String,
    /// By way of filtering.
    pub passed: BTreeMap<String, bool>,
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Total {
    pub method: String,
    pub legitimate: usize,
    pub legitimate_blocked: usize,
    pub spoofed: usize,
    pub spoofed_passed: usize,
}

impl Outcome {
    /// Each column has a label, and for each packet whether it passed.
    pub(crate) fn new(
        real_packets: bool,
        packets: &[Packet<'_>],
        columns: &[(String, Vec<bool>)],
    ) -> Self {
        let row = |(index, packet): (usize, &Packet<'_>)| Row {
            about: packet.flow.about.clone(),
            legitimate: packet.flow.legitimate,
            source: packet.source,
            router: packet.entry.node.clone(),
            interface: packet.entry.interface.clone(),
            passed: columns.iter().map(|(label, passed)| (label.clone(), passed[index])).collect(),
        };
        let flows: Vec<_> = packets.iter().enumerate().map(row).collect();
        let total = |(label, _): &(String, _)| {
            let count = |case| {
                flows.iter().filter(|row| (row.legitimate, row.passed[label]) == case).count()
            };
            let (legitimate_blocked, spoofed_passed) = (count((true, false)), count((false, true)));
            let (legitimate, spoofed) =
                (legitimate_blocked + count((true, true)), spoofed_passed + count((false, false)));
            Total { method: label.clone(), legitimate, legitimate_blocked, spoofed, spoofed_passed }
        };
        Self { real_packets, totals: columns.iter().map(total).collect(), flows }
    }
}

/// The interfaces that a savnet configuration names.
pub(crate) fn filtered_interfaces(config: &Path) -> anyhow::Result<Vec<InterfaceName>> {
    #[derive(Deserialize)]
    struct File {
        #[serde(default)]
        interface: Vec<Interface>,
    }
    #[derive(Deserialize)]
    struct Interface {
        name: String,
    }
    read_toml::<File>(config)?
        .interface
        .iter()
        .map(|interface| Ok(interface.name.parse()?))
        .collect()
}

impl Lab {
    /// Tries no filter, strict and loose uRPF, each configuration to compare, and then savnet's own,
    /// which it leaves running.
    pub fn run(&mut self) -> anyhow::Result<Outcome> {
        self.start_speakers()?;
        self.wait_until_reachable()?;
        let mut columns = Vec::new();
        for (label, urpf) in URPF {
            self.install(Some(urpf))?;
            columns.push((label.to_owned(), self.send_all()?));
        }
        let labels: BTreeSet<_> =
            self.description.nodes.values().flat_map(|node| node.compare.keys().cloned()).collect();
        for label in labels.into_iter().rev().map(Some).chain([None]) {
            self.routers.clear();
            self.install(None)?;
            self.start_variant(label.as_deref())?;
            columns.insert(0, (label.unwrap_or(SAVNET.into()), self.send_all()?));
        }
        Ok(Outcome::new(true, &self.description.packets()?, &columns))
    }

    fn dataplanes(&self) -> anyhow::Result<Vec<(&Path, Succession)>> {
        let routers = self
            .description
            .nodes
            .iter()
            .filter_map(|(name, node)| Some((name, node.savnet.as_deref()?)));
        routers
            .map(|(name, config)| {
                self.namespaces[name].enter(|| {
                    Ok((
                        config,
                        Succession::new(
                            Box::new(Nftables::open()?),
                            Some(Box::new(Ebpf::open_to_remove()?)),
                        ),
                    ))
                })
            })
            .collect()
    }

    /// Puts the kernel's own reverse-path check on the interfaces that savnet would filter, or none.
    fn install(&self, urpf: Option<Urpf>) -> anyhow::Result<()> {
        for (config, mut dataplane) in self.dataplanes()? {
            dataplane.flush()?;
            if let Some(urpf) = urpf {
                let mut settings = Settings::new(ListKind::Block, Action::Drop);
                settings.urpf = urpf;
                let filter = Filter { settings, permitted: AddrSet::everything() };
                let filters: Filters = filtered_interfaces(config)?
                    .into_iter()
                    .map(|name| (name, filter.clone()))
                    .collect();
                dataplane.apply(&filters, &Touched::new())?;
            }
        }
        Ok(())
    }

    fn ends(&self, packet: &Packet<'_>) -> anyhow::Result<(Sender, Receiver)> {
        let sender = Sender::new(&self.namespaces[&packet.flow.from], packet.via, packet.source)?;
        Ok((sender, Receiver::new(&self.namespaces[&packet.flow.to], PORT)?))
    }

    /// Every packet must arrive while nothing filters. Otherwise its loss would prove nothing.
    pub fn wait_until_reachable(&self) -> anyhow::Result<()> {
        for (name, node) in &self.description.nodes {
            // Connecting a UDP socket looks up the route, and sends nothing.
            let connect = |to| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?.connect((to, PORT));
            let learned = || node.learns.iter().try_for_each(|&to| connect(to));
            wait_for(&format!("{name} to learn its routes"), || {
                Ok(self.namespaces[name].enter(learned).ok())
            })?;
        }
        self.description.packets()?.iter().try_for_each(|packet| {
            let (sender, receiver) = self.ends(packet)?;
            wait_for(&format!("a path for {:?} from {}", packet.flow.about, packet.source), || {
                // The route to send on may have yet to come by BGP.
                _ = sender.send(0, (packet.destination, PORT).into());
                Ok(receiver.drain().next().map(drop))
            })
        })
    }

    /// Sends each packet once through the filters as they are, and reports on savnet's column alone.
    pub fn try_flows(&self) -> anyhow::Result<Outcome> {
        Ok(Outcome::new(true, &self.description.packets()?, &[(SAVNET.into(), self.send_all()?)]))
    }

    /// A packet has passed when it arrives, and is blocked when a filter has counted it as dropped.
    fn send_all(&self) -> anyhow::Result<Vec<bool>> {
        let mut dataplanes = self.dataplanes()?;
        let mut dropped = || -> anyhow::Result<u64> {
            let counters: Result<Vec<_>, _> =
                dataplanes.iter_mut().map(|(_, dataplane)| dataplane.counters()).collect();
            Ok(counters?
                .iter()
                .flat_map(BTreeMap::values)
                .flatten()
                .map(|tally| tally.dropped)
                .sum())
        };
        let send = |(packet, number): (&Packet<'_>, u64)| {
            let ((sender, receiver), before) = (self.ends(packet)?, dropped()?);
            sender
                .send(number, (packet.destination, PORT).into())
                .context("cannot send a packet")?;
            wait_for(&format!("the fate of {:?} from {}", packet.flow.about, packet.source), || {
                let (blocked, arrived) =
                    (dropped()? > before, receiver.drain().any(|arrived| arrived == number));
                Ok((arrived || blocked).then_some(arrived))
            })
        };
        self.description.packets()?.iter().zip(1..).map(send).collect()
    }
}
