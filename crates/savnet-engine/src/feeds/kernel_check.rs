//! Holds the kernel's BGP routes against the route feeds. A route that the router uses, and that no
//! feed has, shows that the feeds are incomplete.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_feeds::kernel::Change;
use savnet_rules::{Fact, FactKind, InterfacePolicy, Policy, Routes};

use super::gaps::{FeedGap, Party, entry_of, must_be_fed};
use super::neighbors::Findings;

/// The watcher's sample of the kernel's BGP routes, in the order of their links.
#[derive(Debug, Clone, Default)]
pub(crate) struct KernelRoutes(BTreeSet<Fact>);

impl KernelRoutes {
    /// Returns whether the change was one of these.
    pub(crate) fn handle(&mut self, change: &Change) -> bool {
        let &Change::Fact(fact, present) = change else { return false };
        matches!(fact.kind, FactKind::BgpRoute | FactKind::PossibleBgpRoute)
            && if present { self.0.insert(fact) } else { self.0.remove(&fact) }
    }
}

/// The routes that the feeds lacked at the last check, each with the time at which that counts. The
/// kernel and a feed hear of a change at different moments, so a difference must last.
#[derive(Debug, Clone, Default)]
pub(crate) struct Suspects {
    due: BTreeMap<Fact, Instant>,
    /// When the next of them is due.
    pub(crate) next_check: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct KernelCheck {
    pub(crate) routes: KernelRoutes,
    pub(crate) suspects: Suspects,
    pub(crate) grace: Duration,
    pub(crate) now: Instant,
}

/// What the route feeds are, and what they hold.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fed<'a> {
    pub(super) tables: &'a [Routes],
    /// Each neighbour and family that should have routes in them.
    pub(super) known: &'a BTreeSet<(Asn, Afi)>,
    pub(super) has_files: bool,
}

impl KernelCheck {
    /// Adds to `findings`.
    pub(super) fn run(&self, policy: &Policy, fed: Fed<'_>, findings: &mut Findings) -> Suspects {
        let senders = self.senders(policy, fed.tables);
        let (routes, mut suspects) =
            (Vec::from_iter(self.routes.0.iter().copied()), Suspects::default());
        for routes in routes.chunk_by(|a, b| a.interface == b.interface) {
            let link = routes[0].interface;
            let entry = entry_of(link, policy);
            let lacking =
                routes.iter().filter(|it| !is_explained(it.prefix, entry, &senders[&it.prefix]));
            let lacking: Vec<_> = lacking.collect();
            let is_unseen = lacking.len() == routes.len();
            if entry.is_some_and(|entry| !is_compared(entry, is_unseen, fed)) {
                continue;
            }
            for &route in lacking {
                let due = self.suspects.due.get(&route).copied().unwrap_or(self.now + self.grace);
                suspects.due.insert(route, due);
                let prefix = route.prefix;
                if due > self.now {
                    continue;
                } else if route.kind == FactKind::BgpRoute {
                    let party = Party::KernelRoute { link, prefix };
                    findings.gaps.push(FeedGap { afi: Afi::of(prefix), party });
                } else if is_unseen {
                    findings.unexplained_links.insert(link);
                }
            }
        }
        suspects.next_check = suspects.due.values().copied().filter(|&due| due > self.now).min();
        suspects
    }

    /// For each prefix of the sample, the neighbours from which the feeds have it.
    fn senders(&self, policy: &Policy, tables: &[Routes]) -> HashMap<IpNet, Vec<Asn>> {
        let mut senders: HashMap<_, _> =
            self.routes.0.iter().map(|it| (it.prefix, Vec::new())).collect();
        let tables = if senders.is_empty() { &[] } else { tables };
        for (peer, prefix, path) in tables.iter().flat_map(Routes::iter) {
            if let Some(senders) = senders.get_mut(&prefix)
                && !path.loops_through(policy.asn)
            {
                senders.extend(path.senders(peer));
            }
        }
        senders
    }
}

/// Whether the lists know of a prefix that is routed out of a link.
fn is_explained(prefix: IpNet, link: Option<&InterfacePolicy>, senders: &[Asn]) -> bool {
    let Some((entry, external)) = link.and_then(|entry| Some((entry, entry.external()?))) else {
        return !senders.is_empty();
    };
    // Only a route from the link's own neighbour permits anything there.
    let needs_neighbor = must_be_fed(external) && !external.neighbors.is_empty();
    senders.iter().any(|asn| !needs_neighbor || external.neighbors.contains(asn))
        || entry.sources.prefixes.iter().chain(&entry.permit).any(|own| own.contains(&prefix))
}

/// The feeds may leave out a provider or a peer on purpose, and a file is always behind a full table.
fn is_compared(entry: &InterfacePolicy, is_unseen: bool, fed: Fed<'_>) -> bool {
    let Some(external) = entry.external() else { return false };
    let is_known = |&asn: &Asn| Afi::ALL.into_iter().any(|afi| fed.known.contains(&(asn, afi)));
    must_be_fed(external)
        || (!fed.has_files && (!is_unseen || external.neighbors.iter().any(is_known)))
}
