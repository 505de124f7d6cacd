//! What the route feeds hold, by neighbour and for one prefix.

use std::collections::BTreeMap;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_feeds::rpki::Merger;
use savnet_rules::{InterfacePolicy, Path, Policy, Tracker};

use crate::Engine;
use crate::feeds::Snapshot;
use crate::methods::SharedMethods;
use crate::report::{FeedRoute, FeedRoutes, NeighborRoutes};

/// A report lists at most this many routes, because a short prefix overlaps much of a full table.
const ROUTES_SHOWN: usize = 1000;

/// A report of the feeds' routes that has yet to be computed. That takes a pass over all routes, so
/// the driver does it on another thread.
#[derive(Debug)]
pub struct RoutesInquiry {
    prefix: Option<IpNet>,
    policy: Policy,
    snapshot: Snapshot,
    methods: Option<SharedMethods>,
}

impl Engine {
    /// Begins a report of how many routes each neighbour has in each feed.
    ///
    /// With a prefix, the report also lists the routes that cover it or lie inside it.
    pub fn routes(&self, prefix: Option<IpNet>) -> RoutesInquiry {
        RoutesInquiry {
            prefix,
            policy: self.config.policy.clone(),
            snapshot: self.snapshot(),
            methods: self.scheduler.methods.clone(),
        }
    }

    /// As [`routes`](Self::routes), but finished at once, for a driver that runs no analyses.
    pub fn into_routes(self, prefix: Option<IpNet>) -> FeedRoutes {
        let inquiry = self.routes(prefix);
        if prefix.is_some()
            && let Some(methods) = &inquiry.methods
        {
            let mut evidence = self.snapshot().take_evidence(&mut Merger::default());
            // Validating a route needs only the RPKI data, and no other route.
            evidence.routes.clear();
            let tracker = &mut methods.lock().tracker;
            tracker.aim_at(&evidence);
            tracker.advance(usize::MAX);
        }
        inquiry.finish()
    }
}

impl RoutesInquiry {
    /// Computes the report.
    pub fn finish(self) -> FeedRoutes {
        let mut routes = self.prefix.map(|prefix| self.overlapping(prefix)).unwrap_or_default();
        let routes_omitted = routes.len().saturating_sub(ROUTES_SHOWN);
        routes.truncate(ROUTES_SHOWN);
        let routes = self.describe(&routes);
        FeedRoutes { neighbors: self.neighbors(), prefix: self.prefix, routes, routes_omitted }
    }

    fn neighbors(&self) -> Vec<NeighborRoutes> {
        let interfaces = self.interfaces_by_neighbor();
        let mut counts = self.count_routes(&interfaces);

        // A neighbour that an interface names has a row even without any route.
        for &asn in interfaces.keys() {
            let first = Row { asn, table_index: None };
            let last = Row { asn, table_index: Some(usize::MAX) };
            if counts.range(first..=last).next().is_none() {
                counts.insert(first, [0; 2]);
            }
        }

        let mut neighbors = Vec::new();
        for (Row { asn, table_index }, [ipv4, ipv6]) in counts {
            let table = table_index.map(|index| &self.snapshot.tables[index]);
            neighbors.push(NeighborRoutes {
                asn: asn.0,
                interfaces: interfaces.get(&asn).cloned().unwrap_or_default(),
                source_kind: table.map(|table| table.kind),
                source: table.map(|table| table.name.clone()),
                stale: table.is_some_and(|table| table.is_stale),
                ipv4,
                ipv6,
            });
        }
        neighbors
    }

    fn interfaces_by_neighbor(&self) -> BTreeMap<Asn, Vec<String>> {
        let mut interfaces = BTreeMap::<Asn, Vec<String>>::new();
        for interface in &self.policy.interfaces {
            let Some(external) = interface.external() else { continue };
            for &asn in &external.neighbors {
                interfaces.entry(asn).or_default().push(interface.name.text().to_string());
            }
        }
        interfaces
    }

    /// Counts the routes of each row, by AFI. `named` has the neighbours that interfaces name.
    fn count_routes(&self, named: &BTreeMap<Asn, Vec<String>>) -> BTreeMap<Row, [usize; 2]> {
        let our_asn = self.policy.asn;
        let mut counts = BTreeMap::<Row, [usize; 2]>::new();
        for (index, table) in self.snapshot.tables.iter().enumerate() {
            for (peer, prefix, path) in table.routes.iter() {
                let mut count_for = |asn| {
                    let row = Row { asn, table_index: Some(index) };
                    counts.entry(row).or_default()[Afi::of(prefix) as usize] += 1;
                };
                let is_internal = peer == our_asn || peer == Asn(0);
                if is_internal {
                    count_for(path.asns().first().copied().unwrap_or(our_asn));
                    continue;
                }
                for asn in path.senders(peer) {
                    // Behind a route server, only the members that we name get a row of their own.
                    if asn == peer || named.contains_key(&asn) {
                        count_for(asn);
                    }
                }
            }
        }
        counts
    }

    fn overlapping(&self, wanted: IpNet) -> Vec<Found<'_>> {
        let mut found = Vec::new();
        for (table_index, table) in self.snapshot.tables.iter().enumerate() {
            for (peer, prefix, path) in table.routes.iter() {
                if prefix.contains(&wanted) || wanted.contains(&prefix) {
                    found.push(Found { prefix, table_index, peer, path });
                }
            }
        }
        found.sort_unstable_by_key(|route| {
            (route.prefix, route.table_index, route.peer, route.path.asns())
        });
        found
    }

    fn describe(&self, routes: &[Found<'_>]) -> Vec<FeedRoute> {
        let mut externals = self.policy.interfaces.iter().filter_map(InterfacePolicy::external);
        let needs_validation =
            !routes.is_empty() && externals.any(|external| external.method.validates_routes());
        let methods = match &self.methods {
            Some(methods) if needs_validation => Some(methods.lock()),
            _ => None,
        };
        let validator = methods.as_ref().map(|methods| &methods.tracker);

        let describe = |route: &Found<'_>| {
            let table = &self.snapshot.tables[route.table_index];
            FeedRoute {
                prefix: route.prefix,
                source_kind: table.kind,
                source: table.name.clone(),
                stale: table.is_stale,
                peer_asn: route.peer.0,
                path: route.path.asns().iter().map(|asn| asn.0).collect(),
                origin: route.path.origin().map(|asn| asn.0),
                ignored: self.why_ignored(route, validator),
            }
        };
        routes.iter().map(describe).collect()
    }

    /// Which methods ignore a route, and why. `validator` is `None` if no method validates routes.
    fn why_ignored(&self, route: &Found<'_>, validator: Option<&Tracker>) -> Option<String> {
        if route.prefix.prefix_len() == 0 {
            Some("by every method: it is a default route".into())
        } else if route.path.loops_through(self.policy.asn) {
            Some("by every method: its path loops through our AS".into())
        } else {
            let invalid = validator?.why_invalid(route.peer, route.prefix, route.path)?;
            Some(format!("by bar-sav: it is {invalid}"))
        }
    }
}

/// Identifies one row of the counts by neighbour.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    asn: Asn,
    /// The place of a table in the snapshot. `None` for a neighbour that no table has.
    table_index: Option<usize>,
}

/// A route that overlaps the prefix that was asked for.
struct Found<'a> {
    prefix: IpNet,
    /// The place of the route's table in the snapshot.
    table_index: usize,
    peer: Asn,
    path: &'a Path,
}
