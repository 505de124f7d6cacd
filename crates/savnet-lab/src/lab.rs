//! A described network, built and running.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::description::{End, Link};
use crate::wiring::Wiring;
use crate::{Description, Namespace, Router, Speaker, wait_for};

/// The namespaces and daemons of a [`Description`]. Dropping the lab removes them.
#[derive(Debug)]
pub struct Lab {
    pub(crate) description: Description,
    program: PathBuf,
    pub(crate) routers: BTreeMap<String, Router>,
    speakers: BTreeMap<String, Speaker>,
    pub(crate) namespaces: BTreeMap<String, Namespace>,
}

impl Lab {
    /// Makes the namespaces, links and routes, and starts nothing. `program` is the path of the
    /// `savnet` executable.
    pub fn build(description: Description, program: &Path) -> anyhow::Result<Self> {
        let mut namespaces = BTreeMap::new();
        let mut wirings = Wirings::default();
        for name in description.nodes.keys() {
            let namespace = Namespace::new()?;
            wirings.0.insert(name.clone(), namespace.enter(Wiring::open)?);
            namespaces.insert(name.clone(), namespace);
        }

        for Link { ends: [a, b] } in &description.links {
            wirings.on(&a.node, |wiring| {
                let far_namespace = namespaces[&b.node].descriptor();
                Ok(wiring.add_veth(&a.interface, &b.interface, far_namespace)?)
            })?;
            for end in [a, b] {
                wirings.on(&end.node, |wiring| set_up_link_end(wiring, end))?;
            }
        }
        for end in description.link_ends() {
            wirings.on(&end.node, |wiring| {
                wait_for("a link", || Ok(wiring.is_running(&end.interface)?.then_some(())))
            })?;
        }
        for name in description.nodes.keys() {
            wirings.on(name, |wiring| add_addresses_and_routes(wiring, &description, name))?;
        }

        Ok(Self {
            description,
            program: program.into(),
            routers: BTreeMap::new(),
            speakers: BTreeMap::new(),
            namespaces,
        })
    }

    /// Starts the other BGP daemons that are not running.
    pub fn start_speakers(&mut self) -> anyhow::Result<()> {
        for (name, node) in &self.description.nodes {
            if let Some((&kind, config)) = node.bgp.first_key_value()
                && !self.speakers.contains_key(name)
            {
                let speaker = Speaker::start(kind, config, &self.namespaces[name])?;
                self.speakers.insert(name.clone(), speaker);
            }
        }
        Ok(())
    }

    /// Starts every daemon, and waits until the rules are in force.
    pub fn start(&mut self) -> anyhow::Result<()> {
        self.start_variant(None)
    }

    /// As [`start`](Self::start), with the configurations that `compare` has under this label.
    pub(crate) fn start_variant(&mut self, label: Option<&str>) -> anyhow::Result<()> {
        self.start_speakers()?;
        self.routers.clear();
        for (name, node) in &self.description.nodes {
            let variant = label.and_then(|label| node.compare.get(label));
            let Some(config) = variant.or(node.savnet.as_ref()) else { continue };
            let namespace = self.namespaces[name].clone();
            let mut router = Router::new(&self.program, config, Some(namespace))?;
            router.start()?;
            self.routers.insert(name.clone(), router);
        }
        self.wait_until_settled()
    }

    /// Waits until every router [has settled](Router::wait_until_settled).
    pub fn wait_until_settled(&self) -> anyhow::Result<()> {
        for router in self.routers.values() {
            router.wait_until_settled()?;
        }
        Ok(())
    }

    /// Each node, with its `savnet` if one was started.
    pub fn nodes(&self) -> impl Iterator<Item = (&str, &Namespace, Option<&Router>)> {
        self.namespaces
            .iter()
            .map(|(name, namespace)| (name.as_str(), namespace, self.routers.get(name)))
    }

    /// # Panics
    ///
    /// If there is no such node.
    pub fn namespace(&self, node: &str) -> &Namespace {
        &self.namespaces[node]
    }

    /// # Panics
    ///
    /// If no `savnet` was started on the node.
    pub fn router(&mut self, node: &str) -> &mut Router {
        self.routers.get_mut(node).expect("the node runs savnet")
    }

    /// Hands a node's other BGP daemon to the caller, who can kill it by dropping it.
    pub fn take_speaker(&mut self, node: &str) -> Option<Speaker> {
        self.speakers.remove(node)
    }
}

/// A netlink socket in each node's namespace, by the node's name.
#[derive(Default)]
struct Wirings(BTreeMap<String, Wiring>);

impl Wirings {
    /// Runs `work` on a node's socket, and names the node in any error.
    fn on(
        &mut self,
        node: &str,
        work: impl FnOnce(&mut Wiring) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let wiring = self.0.get_mut(node).context("no such node")?;
        work(wiring).with_context(|| format!("cannot set up the network of {node}"))
    }
}

fn set_up_link_end(wiring: &mut Wiring, end: &End) -> anyhow::Result<()> {
    for &address in &end.addresses {
        wiring.add_address(&end.interface, address)?;
    }
    Ok(wiring.set_up(&end.interface)?)
}

fn add_addresses_and_routes(
    wiring: &mut Wiring,
    description: &Description,
    name: &str,
) -> anyhow::Result<()> {
    let node = description.node(name)?;
    for &address in &node.addresses {
        wiring.add_address("lo", address.into())?;
    }
    for route in &node.routes {
        for &to in &route.to {
            let gateway = description.gateway(name, &route.via, to)?;
            wiring
                .add_route(to, gateway, route.metric)
                .with_context(|| format!("cannot add the route to {to}"))?;
        }
    }
    Ok(())
}
