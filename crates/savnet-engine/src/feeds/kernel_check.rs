//! Holds the kernel's BGP routes against the route feeds. A route that the router uses, and that no
//! feed has, shows that the feeds are incomplete.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_feeds::kernel::Change;
use savnet_rules::{Fact, FactKind, InterfaceName, InterfacePolicy, Policy, SafetyConfig, Tracker};

use super::gaps::{FeedGap, Party, entry_of, must_be_fed};
use super::neighbors::{FamiliesInUse, Findings};

/// How long the route feeds may lack a route of the kernel's, unless `tighten_delay` is short. The
/// kernel and a feed hear of a change at different moments.
const GRACE: Duration = Duration::from_secs(5);

/// Changes to the watcher's sample of the kernel's BGP routes: each route, and whether it is there now.
#[derive(Debug, Default)]
pub(crate) struct KernelRoutes(BTreeMap<Fact, bool>);

impl KernelRoutes {
    /// Returns whether the change was one of these.
    pub(crate) fn handle(&mut self, change: &Change) -> bool {
        let &Change::Fact(fact, present) = change else { return false };
        let is_sampled = matches!(fact.kind, FactKind::BgpRoute | FactKind::PossibleBgpRoute);
        self.0.extend(is_sampled.then_some((fact, present)));
        is_sampled
    }
}

/// The sampled routes that lead out of one link.
#[derive(Debug, Default)]
struct LinkRoutes {
    count: usize,
    /// Those that no feed has, each with the time at which that counts. It has none until a review.
    lacking: BTreeMap<Fact, Option<Instant>>,
    /// Whether the last review held them against the feeds.
    is_compared: bool,
}

#[derive(Debug)]
pub(crate) struct KernelCheck {
    grace: Duration,
    by_prefix: HashMap<IpNet, Vec<Fact>>,
    links: BTreeMap<InterfaceName, LinkRoutes>,
}

/// What the route feeds are.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fed<'a> {
    pub(super) in_use: &'a FamiliesInUse,
    pub(super) has_files: bool,
}

impl KernelCheck {
    pub(crate) fn new(safety: &SafetyConfig) -> Self {
        // A gap must show before a list can tighten for want of those routes.
        let grace = GRACE.min(safety.tighten_delay / 2);
        Self { grace, by_prefix: HashMap::new(), links: BTreeMap::new() }
    }

    /// Call this after each step of the tracker.
    pub(crate) fn follow(&mut self, changes: KernelRoutes, policy: &Policy, tracker: &Tracker) {
        for (route, present) in changes.0 {
            self.remove(route, present);
            if present {
                self.by_prefix.entry(route.prefix).or_default().push(route);
                self.links.entry(route.interface).or_default().count += 1;
                self.compare(route.prefix, policy, tracker);
            }
        }
        for &prefix in tracker.changed_prefixes() {
            self.compare(prefix, policy, tracker);
        }
        self.links.retain(|_, link| link.count > 0);
    }

    /// A route that `returns` at once goes on with its grace.
    fn remove(&mut self, route: Fact, returns: bool) {
        let Some(routes) = self.by_prefix.get_mut(&route.prefix) else { return };
        let removed = routes.extract_if(.., |other| *other == route).count();
        if routes.is_empty() {
            self.by_prefix.remove(&route.prefix);
        }
        if let Some(link) = self.links.get_mut(&route.interface) {
            link.count -= removed;
            if !returns {
                link.lacking.remove(&route);
            }
        }
    }

    fn compare(&mut self, prefix: IpNet, policy: &Policy, tracker: &Tracker) {
        let Some(routes) = self.by_prefix.get(&prefix) else { return };
        let senders: Vec<_> = tracker.senders(prefix).collect();
        for route in routes {
            let lacking = &mut self.links.entry(route.interface).or_default().lacking;
            if is_explained(prefix, entry_of(route.interface, policy), &senders) {
                lacking.remove(route);
            } else {
                lacking.entry(*route).or_default();
            }
        }
    }

    /// Adds to `findings`. Returns when the next route's grace ends.
    pub(crate) fn review(
        &mut self,
        policy: &Policy,
        fed: Fed<'_>,
        findings: &mut Findings,
        now: Instant,
    ) -> Option<Instant> {
        let mut next_check = None::<Instant>;
        for (&link, routes) in self.links.iter_mut().filter(|(_, it)| !it.lacking.is_empty()) {
            let is_unseen = routes.lacking.len() == routes.count;
            let was_compared = routes.is_compared;
            routes.is_compared =
                entry_of(link, policy).is_none_or(|entry| is_compared(entry, is_unseen, fed));
            if !routes.is_compared {
                continue;
            }
            for (route, due) in &mut routes.lacking {
                due.take_if(|_| !was_compared);
                let due = *due.get_or_insert(now + self.grace);
                let prefix = route.prefix;
                if due > now {
                    next_check = Some(next_check.map_or(due, |next| next.min(due)));
                } else if route.kind == FactKind::BgpRoute {
                    let party = Party::KernelRoute { link, prefix };
                    findings.gaps.push(FeedGap { afi: Afi::of(prefix), party });
                } else if is_unseen {
                    findings.unexplained_links.insert(link);
                }
            }
        }
        next_check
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
    let is_known = |&asn: &Asn| Afi::ALL.into_iter().any(|afi| fed.in_use.is_known(asn, afi));
    must_be_fed(external)
        || (!fed.has_files && (!is_unseen || external.neighbors.iter().any(is_known)))
}
