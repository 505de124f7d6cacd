//! Holds the kernel's BGP routes against the route feeds. A route that the router uses, and that no
//! feed has, shows that the feeds are incomplete.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_feeds::kernel::Change;
use savnet_rules::{FactKind, InterfaceName, Policy, Routes};

use super::gaps::{FeedGap, Party};

/// A link, and a prefix that is routed out of it.
type KernelRoute = (InterfaceName, IpNet);

/// The watcher's sample of the kernel's BGP routes.
#[derive(Debug, Clone, Default)]
pub(crate) struct KernelRoutes(BTreeSet<KernelRoute>);

impl KernelRoutes {
    /// Returns whether the change was one of these.
    pub(crate) fn handle(&mut self, change: &Change) -> bool {
        let &Change::Fact(fact, present) = change else { return false };
        let route = (fact.interface, fact.prefix);
        fact.kind == FactKind::BgpRoute
            && if present { self.0.insert(route) } else { self.0.remove(&route) }
    }
}

/// The routes that the feeds lacked at the last check, each with the time at which that becomes a gap.
/// The kernel and a feed hear of a change at different moments, so a difference must last.
#[derive(Debug, Clone, Default)]
pub(crate) struct Suspects {
    due: BTreeMap<KernelRoute, Instant>,
    /// When the earliest that is no gap yet becomes one.
    pub(crate) next_check: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct KernelCheck {
    pub(crate) routes: KernelRoutes,
    pub(crate) suspects: Suspects,
    pub(crate) grace: Duration,
    pub(crate) now: Instant,
}

impl KernelCheck {
    pub(super) fn run(&self, policy: &Policy, tables: &[Routes]) -> (Vec<FeedGap>, Suspects) {
        let mut lacking: HashSet<_> = self.routes.0.iter().map(|&(_, prefix)| prefix).collect();
        for (_, prefix, path) in tables.iter().flat_map(Routes::iter) {
            if lacking.is_empty() {
                break;
            }
            if !path.loops_through(policy.asn) {
                lacking.remove(&prefix);
            }
        }
        let (mut gaps, mut suspects) = (Vec::new(), Suspects::default());
        for &(link, prefix) in &self.routes.0 {
            if !lacking.contains(&prefix) || is_configured(policy, link, prefix) {
                continue;
            }
            let due = self.suspects.due.get(&(link, prefix)).copied();
            let due = due.unwrap_or(self.now + self.grace);
            suspects.due.insert((link, prefix), due);
            if due <= self.now {
                gaps.push(FeedGap {
                    afi: Afi::of(prefix),
                    party: Party::KernelRoute { link, prefix },
                });
            }
        }
        suspects.next_check = suspects.due.values().copied().filter(|&due| due > self.now).min();
        (gaps, suspects)
    }
}

/// Such a prefix passes on its link without any feed. Under BIRD it may well be a static route.
fn is_configured(policy: &Policy, link: InterfaceName, prefix: IpNet) -> bool {
    let Some(entry) = policy.position(link).map(|index| &policy.interfaces[index]) else {
        return false;
    };
    entry.sources.prefixes.iter().chain(&entry.permit).any(|own| own.contains(&prefix))
}
