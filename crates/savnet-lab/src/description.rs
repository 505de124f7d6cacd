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

/// A network to build, and the flows to send through it.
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
    /// Other savnet configurations to try, by the label of their column in the outcome.
    pub(crate) compare: BTreeMap<String, PathBuf>,
    pub(crate) bgp: BTreeMap<SpeakerKind, PathBuf>,
    /// The addresses on the node's loopback interface.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) routes: Vec<Route>,
    /// No packet is sent until the node has a route to each of these.
    pub(crate) learns: Vec<IpAddr>,
}

impl Node {
    /// Adds what a lab in `directory` says about this node of its base lab.
    fn merge(&mut self, other: Self, directory: &Path) {
        if let Some(file) = other.savnet {
            self.savnet = Some(directory.join(file));
        }
        for (label, file) in other.compare {
            self.compare.insert(label, directory.join(file));
        }
        for (kind, file) in other.bgp {
            self.bgp.insert(kind, directory.join(file));
        }
        self.addresses.extend(other.addresses);
        self.routes.extend(other.routes);
        self.learns.extend(other.learns);
    }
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
    /// Interfaces of `from`. One packet is sent over each of them, from each source.
    pub(crate) via: Vec<String>,
    pub(crate) sources: Vec<IpAddr>,
    pub(crate) to: String,
}

/// One packet of a flow.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Packet<'a> {
    pub(crate) flow: &'a Flow,
    pub(crate) via: &'a str,
    /// Where the packet first arrives.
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

    let file: File = read_toml(config)?;
    file.interface.iter().map(|interface| Ok(interface.name.parse()?)).collect()
}

impl Description {
    /// Reads and checks the `lab.toml` in `directory`, with the labs that it is based on.
    pub fn load(directory: &Path) -> anyhow::Result<Self> {
        let description = Self::read(directory, MAX_BASES)?;
        description
            .check()
            .with_context(|| format!("in {}", directory.join("lab.toml").display()))?;
        Ok(description)
    }

    fn read(directory: &Path, bases_left: usize) -> anyhow::Result<Self> {
        let own: Self = read_toml(&directory.join("lab.toml"))?;
        ensure!(
            bases_left > 0,
            "the `base` of {} leads in a circle, or through more than {MAX_BASES} labs",
            directory.display()
        );
        let mut merged = match own.base {
            Some(base) => Self::read(&directory.join(base), bases_left - 1)?,
            None => Self::default(),
        };
        for (name, node) in own.nodes {
            merged.nodes.entry(name).or_default().merge(node, directory);
        }
        merged.links.extend(own.links);
        merged.flows.extend(own.flows);
        Ok(merged)
    }

    fn check(&self) -> anyhow::Result<()> {
        for end in self.link_ends() {
            self.node(&end.node)?;
            end.interface.parse::<InterfaceName>()?;
        }
        for (name, node) in &self.nodes {
            for route in &node.routes {
                for &to in &route.to {
                    self.gateway(name, &route.via, to)?;
                }
            }
        }
        self.packets()?;
        Ok(())
    }

    pub(crate) fn node(&self, name: &str) -> anyhow::Result<&Node> {
        self.nodes.get(name).with_context(|| format!("there is no node {name:?}"))
    }

    /// The name and the configuration file of each node that runs savnet.
    pub(crate) fn savnet_nodes(&self) -> impl Iterator<Item = (&str, &Path)> {
        self.nodes.iter().filter_map(|(name, node)| Some((name.as_str(), node.savnet.as_deref()?)))
    }

    pub(crate) fn link_ends(&self) -> impl Iterator<Item = &End> {
        self.links.iter().flat_map(|link| &link.ends)
    }

    fn far_end(&self, node: &str, interface: &str) -> anyhow::Result<&End> {
        let mut directions = self.links.iter().flat_map(|Link { ends: [a, b] }| [(a, b), (b, a)]);
        let (_, far) = directions
            .find(|(near, _)| near.node == node && near.interface == interface)
            .with_context(|| format!("node {node:?} has no link on {interface:?}"))?;
        Ok(far)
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
            for via in &flow.via {
                for &source in &flow.sources {
                    let destination = self.destination(&flow.to, source)?;
                    let entry = self.far_end(&flow.from, via)?;
                    packets.push(Packet { flow, via, entry, source, destination });
                }
            }
        }
        Ok(packets)
    }

    /// The node's first address in the family of `source`.
    fn destination(&self, node: &str, source: IpAddr) -> anyhow::Result<IpAddr> {
        let mut addresses = self.node(node)?.addresses.iter().copied();
        addresses
            .find(|address| address.is_ipv4() == source.is_ipv4())
            .with_context(|| format!("node {node:?} has no address in the family of {source}"))
    }
}
