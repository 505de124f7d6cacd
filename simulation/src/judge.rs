//! The properties that hold after every step.
//!
//! A router cannot permit a source that it has no way to learn of. Each source has an *origin*: the
//! router whose routes or configuration show it. A legitimate source must pass in two cases:
//!
//! - It is **delivered**: a chain of sessions has led from its origin to the router for a while.
//! - It is **protected**: it passed at some moment when no loss was hidden. It then must go on
//!   passing whatever fails later, as long as the router has a way to know that the origin exists.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_rules::{Action, ListKind, Span};

use crate::network::Network;
use crate::paths::Reach;
use crate::settings::PeerKey;
use crate::truth::{Port, Reason, Source};
use crate::{Node, Violation};

/// Long enough for any message to cross the network.
const CALM: Duration = Duration::from_secs(5);
/// Only a complete table shows that a prefix is no longer ours, and that can take `startup_wait`.
const LONG_CALM: Duration = Duration::from_secs(125);

#[derive(Debug, Clone, Copy)]
struct Record {
    legitimate_since: Instant,
    delivered: bool,
    protected: bool,
}

#[derive(Debug)]
pub(crate) struct Judge {
    sources: BTreeMap<Source, Record>,
    /// Each router with the origins that have reached it since its state file was last lost.
    met: BTreeSet<(Node, Node)>,
    paths_changed: Instant,
    /// The times at which the network may have become calm.
    reviews: BTreeSet<Instant>,
    /// The first status that was wrong. The run goes on, since a denial that follows says more.
    pub(crate) wrong_status: Option<Violation>,
    /// How often a source was looked at, and in how many of those cases it had to pass.
    pub(crate) sources_seen: u64,
    pub(crate) sources_checked: u64,
}

impl Judge {
    pub(crate) fn new(network: &Network) -> Self {
        let mut judge = Self {
            sources: BTreeMap::new(),
            met: BTreeSet::new(),
            paths_changed: network.now(),
            reviews: BTreeSet::new(),
            wrong_status: None,
            sources_seen: 0,
            sources_checked: 0,
        };
        judge.handle_truth_changed(network);
        judge
    }

    pub(crate) fn handle_truth_changed(&mut self, network: &Network) {
        let new = Record { legitimate_since: network.now(), delivered: false, protected: false };
        let record = |source| (source, self.sources.get(&source).copied().unwrap_or(new));
        self.sources = network.truth.sources().into_iter().map(record).collect();
        self.reviews.insert(network.now() + CALM);
    }

    pub(crate) fn handle_state_file_lost(&mut self, router: Node) {
        self.met.retain(|&(other, _)| other != router);
    }

    pub(crate) fn next_review(&self) -> Option<Instant> {
        self.reviews.first().copied()
    }

    /// Call this after every step and every fault, and at [`next_review`](Self::next_review).
    pub(crate) fn check(&mut self, network: &mut Network) -> Result<(), Violation> {
        if let Some(violation) = network.seen.violation.take() {
            return Err(violation);
        }

        let now = network.now();
        if std::mem::take(&mut network.seen.paths_changed) {
            self.handle_paths_changed(network);
        }
        let mut routers = std::mem::take(&mut network.edited);
        if self.next_review().is_some_and(|at| at <= now) {
            self.reviews.pop_first();
            if now - self.paths_changed >= CALM {
                self.review(network);
                routers.extend(network.layout.savnets());
            }
        }

        for router in routers {
            self.check_sources(network, router)?;
            self.note_status(check_open_lists_are_reported(network, router));
        }
        Ok(())
    }

    fn handle_paths_changed(&mut self, network: &Network) {
        self.reviews.remove(&(self.paths_changed + LONG_CALM));
        self.paths_changed = network.now();
        self.reviews.extend([CALM, LONG_CALM].map(|wait| network.now() + wait));
        for (source, record) in &mut self.sources {
            record.delivered = false;
            record.protected = record.protected && can_know_of_origin(&self.met, network, source);
        }
    }

    /// The paths have been calm for a while, so every router knows all that it can.
    fn review(&mut self, network: &Network) {
        let now = network.now();
        let loss_is_hidden = network.hides_a_loss();
        let reach: Vec<[Reach; 2]> = network
            .layout
            .nodes()
            .map(|node| Afi::ALL.map(|afi| network.reach(node, afi)))
            .collect();

        for origin in network.layout.savnets().filter(|&node| network.truth.originates(node)) {
            let touched = reach[origin].iter().flat_map(|reach| &reach.touched);
            self.met.extend(touched.map(|&router| (router, origin)));
        }

        for (source, record) in &mut self.sources {
            if now - record.legitimate_since < CALM {
                continue;
            }
            let reach = &reach[source.origin][Afi::of(source.prefix) as usize];
            let hops = reach.hops.get(&source.port.router);
            // Past the first reflector, an old copy that looks current may be selected instead.
            let arrives = hops.is_some_and(|&hops| hops <= 2 || !loss_is_hidden);
            let calm = if source.reason == Reason::MovedAway { LONG_CALM } else { CALM };
            record.delivered = arrives && now - self.paths_changed >= calm;
            if !loss_is_hidden
                && network.passes(source.port, source.prefix)
                && can_know_of_origin(&self.met, network, source)
            {
                record.protected = true;
            }
        }

        if !loss_is_hidden {
            self.note_status(self.check_losses_are_reported(network));
        }
    }

    fn note_status(&mut self, outcome: Result<(), Violation>) {
        if self.wrong_status.is_none() {
            self.wrong_status = outcome.err();
        }
    }

    fn check_sources(&mut self, network: &Network, router: Node) -> Result<(), Violation> {
        for (source, record) in
            self.sources.iter().filter(|(source, _)| source.port.router == router)
        {
            let must_pass = record.delivered || record.protected;
            self.sources_seen += 1;
            self.sources_checked += u64::from(must_pass);
            if must_pass && !network.passes(source.port, source.prefix) {
                let Source { port: Port { name, .. }, prefix, reason, origin } = source;
                let ground = if record.protected { "protected" } else { "delivered" };
                return Err(format!(
                    "a legitimate source is denied: {prefix} on {name} of node {router} \
                     ({reason:?}, told by node {origin}, {ground})"
                ));
            }
        }
        Ok(())
    }

    /// A router that is cut off from an origin which it has met must say so, for each list concerned.
    fn check_losses_are_reported(&self, network: &Network) -> Result<(), Violation> {
        for Port { router, name } in network.truth.dependent_ports() {
            let Some(daemon) = network.hosts[router].daemon() else { continue };
            let connected = network.connected_to(router);
            let mut met = self.met.range((router, 0)..=(router, Node::MAX));
            let Some((_, lost)) = met.find(|(_, origin)| !connected.contains(origin)) else {
                continue;
            };
            let status = daemon.status(network.now());
            let list = status.interfaces.iter().find(|list| list.name == name.as_str()).unwrap();
            if status.healthy || !(list.held_families.ipv4 && list.held_families.ipv6) {
                return Err(format!(
                    "a loss is not reported: {name} of node {router} is not held, though node {lost} is cut off"
                ));
            }
        }
        Ok(())
    }
}

/// Whether a router has any way to know that a source's origin exists.
fn can_know_of_origin(met: &BTreeSet<(Node, Node)>, network: &Network, source: &Source) -> bool {
    let router = source.port.router;
    let origin = source.origin;
    let settings = &network.hosts[router].settings;
    let is_peer = network.layout.peers(router).contains_key(&origin)
        && settings.peers.get(&origin) != Some(&PeerKey::Removed);
    router == origin
        || met.contains(&(router, origin))
        || is_peer
        || network.truth.has_one_partner(source.port)
}

/// A list that should drop, but lets a whole family through, must be shown as held.
fn check_open_lists_are_reported(network: &Network, router: Node) -> Result<(), Violation> {
    let host = &network.hosts[router];
    let Some(daemon) = host.daemon() else { return Ok(()) };
    if host.settings.action != Action::Drop {
        return Ok(());
    }

    let mut status = None;
    for (name, filter) in &host.kernel {
        let is_open = |afi| {
            !filter.settings.enforced
                || (filter.settings.list == ListKind::Allow
                    && filter.permitted.contains(Span::all(afi)))
        };
        if Afi::ALL.into_iter().any(is_open) {
            let status = status.get_or_insert_with(|| daemon.status(network.now()));
            let list = status.interfaces.iter().find(|list| list.name == name.as_str()).unwrap();
            if list.held_back.is_none() {
                return Err(format!("a hold is not reported: {name} of node {router} is open"));
            }
        }
    }
    Ok(())
}
