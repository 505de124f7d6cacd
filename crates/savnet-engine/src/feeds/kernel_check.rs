//! Compares the kernel's BGP routes with the route feeds. A route that the router uses, and that no
//! feed has, shows that the feeds are incomplete.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_feeds::kernel::Change;
use savnet_rules::{
    External, Fact, FactKind, InterfaceName, InterfacePolicy, Policy, Relation, SafetyConfig,
    Tracker,
};

use super::gaps::{FeedGap, Findings, Party, policy_of};
use super::neighbors::FamiliesInUse;

/// The kernel and a feed learn of a change at different moments. So a route of the kernel's may be
/// missing from the feeds for this long, or for less if `tighten_delay` is short.
const GRACE: Duration = Duration::from_secs(5);

/// Changes to the watcher's sample of the kernel's BGP routes: each route, and whether it is there now.
#[derive(Debug, Default)]
pub(crate) struct KernelRoutes(BTreeMap<Fact, bool>);

impl KernelRoutes {
    /// Records a change if it concerns a route that is or may be from BGP. Returns whether it does.
    pub(crate) fn handle(&mut self, change: &Change) -> bool {
        let &Change::Fact(route, present) = change else { return false };
        let is_bgp_route = matches!(route.kind, FactKind::BgpRoute | FactKind::PossibleBgpRoute);
        if is_bgp_route {
            self.0.insert(route, present);
        }
        is_bgp_route
    }
}

/// The sampled routes that lead out of one link.
#[derive(Debug, Default)]
struct LinkRoutes {
    count: usize,
    /// The routes that no feed has, each with the end of its grace. The next review starts the grace.
    missing: BTreeMap<Fact, Option<Instant>>,
    /// Whether the last review required the feeds to have this link's routes.
    is_required: bool,
}

impl LinkRoutes {
    fn are_all_missing(&self) -> bool {
        self.missing.len() == self.count
    }
}

#[derive(Debug)]
pub(crate) struct KernelCheck {
    grace: Duration,
    by_prefix: HashMap<IpNet, Vec<Fact>>,
    links: BTreeMap<InterfaceName, LinkRoutes>,
}

/// What the check must know of the route feeds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RouteFeeds<'a> {
    pub(super) in_use: &'a FamiliesInUse,
    pub(super) has_files: bool,
}

impl KernelCheck {
    pub(crate) fn new(safety: &SafetyConfig) -> Self {
        // A gap must hold a list before that list can tighten because the routes are missing.
        let grace = GRACE.min(safety.tighten_delay / 2);
        Self { grace, by_prefix: HashMap::new(), links: BTreeMap::new() }
    }

    /// Compares each prefix that has changed in the kernel or in the feeds. Call this after each step
    /// of the tracker.
    pub(crate) fn follow(&mut self, changes: KernelRoutes, policy: &Policy, tracker: &Tracker) {
        for (route, present) in changes.0 {
            // A route that went and came back stays in `missing`, so its grace does not start again.
            self.remove_from_sample(route);
            if present {
                self.add_to_sample(route);
                self.compare(route.prefix, policy, tracker);
            } else if let Some(link) = self.links.get_mut(&route.interface) {
                link.missing.remove(&route);
            }
        }
        for &prefix in tracker.changed_prefixes() {
            self.compare(prefix, policy, tracker);
        }
        self.links.retain(|_, link| link.count > 0);
    }

    fn add_to_sample(&mut self, route: Fact) {
        self.by_prefix.entry(route.prefix).or_default().push(route);
        self.links.entry(route.interface).or_default().count += 1;
    }

    fn remove_from_sample(&mut self, route: Fact) {
        let Some(routes) = self.by_prefix.get_mut(&route.prefix) else { return };
        let removed = routes.extract_if(.., |other| *other == route).count();
        if routes.is_empty() {
            self.by_prefix.remove(&route.prefix);
        }
        if let Some(link) = self.links.get_mut(&route.interface) {
            link.count -= removed;
        }
    }

    fn compare(&mut self, prefix: IpNet, policy: &Policy, tracker: &Tracker) {
        let Some(routes) = self.by_prefix.get(&prefix) else { return };
        let senders: Vec<_> = tracker.senders(prefix).collect();
        for route in routes {
            let missing = &mut self.links.entry(route.interface).or_default().missing;
            if is_explained(prefix, policy_of(route.interface, policy), &senders) {
                missing.remove(route);
            } else {
                missing.entry(*route).or_insert(None);
            }
        }
    }

    /// Adds to `findings` the missing routes whose grace is over. Returns when the next grace ends.
    pub(crate) fn review(
        &mut self,
        policy: &Policy,
        feeds: RouteFeeds<'_>,
        findings: &mut Findings,
        now: Instant,
    ) -> Option<Instant> {
        let mut next_check: Option<Instant> = None;
        for (&link, routes) in &mut self.links {
            if routes.missing.is_empty() {
                continue;
            }
            let was_required = routes.is_required;
            routes.is_required = is_required(policy_of(link, policy), routes, feeds);
            if !routes.is_required {
                continue;
            }

            let all_missing = routes.are_all_missing();
            for (route, grace_end) in &mut routes.missing {
                if !was_required {
                    *grace_end = None;
                }
                let due = *grace_end.get_or_insert(now + self.grace);
                if due > now {
                    next_check = Some(next_check.map_or(due, |next| next.min(due)));
                } else if route.kind == FactKind::BgpRoute {
                    let party = Party::KernelRoute { link, prefix: route.prefix };
                    findings.gaps.push(FeedGap { afi: Afi::of(route.prefix), party });
                } else if all_missing {
                    findings.unexplained_links.insert(link);
                }
            }
        }
        next_check
    }
}

/// Whether some list needs all the routes of a link's neighbours.
fn needs_all_routes(external: &External) -> bool {
    external.relation == Relation::Customer || external.method.uses_routes()
}

/// Whether the lists know of a prefix that is routed out of a link. `interface` is the link's policy
/// if it is filtered, and `senders` are the ASes from which the feeds have the prefix.
fn is_explained(prefix: IpNet, interface: Option<&InterfacePolicy>, senders: &[Asn]) -> bool {
    let Some(interface) = interface else { return !senders.is_empty() };
    let Some(external) = interface.external() else { return !senders.is_empty() };

    // Only a route from the link's own neighbour permits anything on the link.
    let needs_neighbor = needs_all_routes(external) && !external.neighbors.is_empty();
    let mut configured = interface.sources.prefixes.iter().chain(&interface.permit);
    senders.iter().any(|asn| !needs_neighbor || external.neighbors.contains(asn))
        || configured.any(|covering| covering.contains(&prefix))
}

/// Whether the feeds must have the kernel's routes out of a link. `interface` is the link's policy
/// if it is filtered.
fn is_required(
    interface: Option<&InterfacePolicy>,
    routes: &LinkRoutes,
    feeds: RouteFeeds<'_>,
) -> bool {
    let Some(interface) = interface else { return true };
    let Some(external) = interface.external() else { return false };
    if needs_all_routes(external) {
        return true;
    }
    // A file is always older than a full table in the kernel.
    if feeds.has_files {
        return false;
    }
    // The feeds may leave out a provider or a peer on purpose, but then they leave out all of it.
    let is_in_feeds = |&asn: &Asn| Afi::ALL.into_iter().any(|afi| feeds.in_use.is_known(asn, afi));
    !routes.are_all_missing() || external.neighbors.iter().any(is_in_feeds)
}
