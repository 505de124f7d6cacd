//! `lab.toml`: nodes, links and flows. `docs/commands.md` describes the format.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ipnet::IpNet;
use savnet_rules::InterfaceName;
use serde::Deserialize;

use crate::SpeakerKind;

const MAX_FILE_SIZE: u64 = 1 << 20;
const MAX_BASES: usize = 8;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Description {
    /// Another lab, to which this one adds.
    base: Option<PathBuf>,
    #[serde(rename = "node")]
    pub(crate) nodes: BTreeMap<String, Node>,
    #[serde(rename = "link")]
    pub(crate) links: Vec<Link>,
    #[serde(rename = "flow")]
    pub(crate) flows: Vec<Flow>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Node {
    pub(crate) savnet: Option<PathBuf>,
    /// Other configurations, each for a column of its own.
    pub(crate) compare: BTreeMap<String, PathBuf>,
    pub(crate) bgp: BTreeMap<SpeakerKind, PathBuf>,
    /// On its loopback.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) routes: Vec<Route>,
    /// No packet is sent until the node has a route to each of these.
    pub(crate) learns: Vec<IpAddr>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Route {
    pub(crate) to: Vec<IpNet>,
    /// The node's own end of a link. The gateway is the other end.
    pub(crate) via: String,
    #[serde(default = "Route::default_metric")]
    pub(crate) metric: u32,
}

impl Route {
    fn default_metric() -> u32 {
        10
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Link {
    pub(crate) ends: [End; 2],
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct End {
    pub(crate) node: String,
    pub(crate) interface: String,
    pub(crate) addresses: Vec<IpNet>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Flow {
    pub(crate) about: String,
    pub(crate) legitimate: bool,
    pub(crate) from: String,
    /// It is sent once over each of these interfaces of `from`, from each source.
    pub(crate) via: Vec<String>,
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) to: String,
}

/// One packet of a flow.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Packet<'a> {
    pub(crate) flow: &'a Flow,
    pub(crate) via: &'a str,
    /// Where it first arrives.
    pub(crate) entry: &'a End,
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
}

pub(crate) fn read_toml<T: serde::de::DeserializeOwned>(file: &Path) -> anyhow::Result<T> {
    let read = || {
        ensure!(
            std::fs::metadata(file)?.len() <= MAX_FILE_SIZE,
            "it is larger than the limit of 1 MiB"
        );
        Ok(toml::from_str(&std::fs::read_to_string(file)?)?)
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}

impl Description {
    pub fn load(directory: &Path) -> anyhow::Result<Self> {
        let description = Self::read(directory, MAX_BASES)?;
        description
            .check()
            .with_context(|| format!("in {}", directory.join("lab.toml").display()))?;
        Ok(description)
    }

    fn read(directory: &Path, bases_left: usize) -> anyhow::Result<Self> {
        let own: Self = read_toml(&directory.join("lab.toml"))?;
        ensure!(bases_left > 0, "the `base` of {} leads in a circle", directory.display());
        let base = own.base.map(|base| Self::read(&directory.join(base), bases_left - 1));
        let mut all = base.transpose()?.unwrap_or_default();
        for (name, node) in own.nodes {
            let merged = all.nodes.entry(name).or_default();
            merged.savnet = node.savnet.map(|file| directory.join(file)).or(merged.savnet.take());
            merged.compare.extend(
                node.compare.into_iter().map(|(label, file)| (label, directory.join(file))),
            );
            merged
                .bgp
                .extend(node.bgp.into_iter().map(|(kind, file)| (kind, directory.join(file))));
            merged.addresses.extend(node.addresses);
            merged.routes.extend(node.routes);
            merged.learns.extend(node.learns);
        }
        all.links.extend(own.links);
        all.flows.extend(own.flows);
        Ok(all)
    }

    fn check(&self) -> anyhow::Result<()> {
        for end in self.links.iter().flat_map(|link| &link.ends) {
            self.node(&end.node)?;
            end.interface.parse::<InterfaceName>()?;
        }
        for (name, node) in &self.nodes {
            let mut routes =
                node.routes.iter().flat_map(|route| route.to.iter().map(|&to| (&route.via, to)));
            routes.try_for_each(|(via, to)| self.gateway(name, via, to).map(drop))?;
        }
        self.packets().map(drop)
    }

    pub(crate) fn node(&self, name: &str) -> anyhow::Result<&Node> {
        self.nodes.get(name).with_context(|| format!("there is no node {name:?}"))
    }

    fn far_end(&self, node: &str, interface: &str) -> anyhow::Result<&End> {
        let mut pairs = self.links.iter().flat_map(|Link { ends: [a, b] }| [(a, b), (b, a)]);
        let found = pairs.find(|(near, _)| near.node == node && near.interface == interface);
        Ok(found.with_context(|| format!("node {node:?} has no link on {interface:?}"))?.1)
    }

    pub(crate) fn gateway(&self, node: &str, interface: &str, to: IpNet) -> anyhow::Result<IpAddr> {
        let mut addresses = self.far_end(node, interface)?.addresses.iter().map(IpNet::addr);
        let gateway = addresses.find(|address| address.is_ipv4() == to.addr().is_ipv4());
        gateway.with_context(|| {
            format!("the far end of {interface} on {node} has no address for the route to {to}")
        })
    }

    pub(crate) fn packets(&self) -> anyhow::Result<Vec<Packet<'_>>> {
        let mut packets = Vec::new();
        for flow in &self.flows {
            for (via, &source) in
                flow.via.iter().flat_map(|via| flow.sources.iter().map(move |source| (via, source)))
            {
                let destination = self
                    .node(&flow.to)?
                    .addresses
                    .iter()
                    .find(|to| to.is_ipv4() == source.is_ipv4());
                let destination = *destination.with_context(|| {
                    format!("{:?} has no address for {source} to send to", flow.to)
                })?;
                packets.push(Packet {
                    flow,
                    via,
                    entry: self.far_end(&flow.from, via)?,
                    source,
                    destination,
                });
            }
        }
        Ok(packets)
    }
}
