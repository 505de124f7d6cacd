//! A described network, built and running.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::description::Link;
use crate::wiring::Wiring;
use crate::{Description, Namespace, Router, Speaker, wait_for};

#[derive(Debug)]
pub struct Lab {
    pub(crate) description: Description,
    program: PathBuf,
    pub(crate) routers: BTreeMap<String, Router>,
    speakers: BTreeMap<String, Speaker>,
    pub(crate) namespaces: BTreeMap<String, Namespace>,
}

impl Lab {
    /// Makes the namespaces, links and routes, and starts nothing. `program` is `savnet`.
    pub fn build(description: Description, program: &Path) -> anyhow::Result<Self> {
        let (mut namespaces, mut wirings) = (BTreeMap::new(), BTreeMap::new());
        for name in description.nodes.keys() {
            let namespace = Namespace::new()?;
            wirings.insert(name, namespace.enter(Wiring::open)?);
            namespaces.insert(name.clone(), namespace);
        }
        let mut on = |node: &String, work: &dyn Fn(&mut Wiring) -> anyhow::Result<()>| {
            work(wirings.get_mut(node).context("no such node")?)
                .with_context(|| format!("cannot wire up {node}"))
        };
        for Link { ends: [a, b] } in &description.links {
            on(&a.node, &|wiring| {
                Ok(wiring.add_veth(&a.interface, &b.interface, &namespaces[&b.node])?)
            })?;
            for end in [a, b] {
                on(&end.node, &|wiring| {
                    end.addresses
                        .iter()
                        .try_for_each(|&address| wiring.add_address(&end.interface, address))?;
                    Ok(wiring.set_up(&end.interface)?)
                })?;
            }
        }
        for end in description.links.iter().flat_map(|link| &link.ends) {
            on(&end.node, &|wiring| {
                wait_for("a link", || Ok(wiring.is_running(&end.interface)?.then_some(())))
            })?;
        }
        for (name, node) in &description.nodes {
            on(name, &|wiring| {
                node.addresses
                    .iter()
                    .try_for_each(|&address| wiring.add_address("lo", address.into()))?;
                for (route, &to) in
                    node.routes.iter().flat_map(|route| route.to.iter().map(move |to| (route, to)))
                {
                    let gateway = description.gateway(name, &route.via, to)?;
                    wiring
                        .add_route(to, gateway, route.metric)
                        .with_context(|| format!("the route to {to}"))?;
                }
                Ok(())
            })?;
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
            if let Some((&kind, config)) =
                node.bgp.first_key_value().filter(|_| !self.speakers.contains_key(name))
            {
                self.speakers
                    .insert(name.clone(), Speaker::start(kind, config, &self.namespaces[name])?);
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
            if let Some(config) =
                label.and_then(|label| node.compare.get(label)).or(node.savnet.as_ref())
            {
                let mut router =
                    Router::new(&self.program, config, Some(self.namespaces[name].clone()))?;
                router.start()?;
                self.routers.insert(name.clone(), router);
            }
        }
        self.wait_until_settled()
    }

    pub fn wait_until_settled(&self) -> anyhow::Result<()> {
        self.routers.values().try_for_each(Router::wait_until_settled)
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

    /// Takes over a node's other BGP daemon. Dropping it kills it.
    pub fn take_speaker(&mut self, node: &str) -> Option<Speaker> {
        self.speakers.remove(node)
    }
}
