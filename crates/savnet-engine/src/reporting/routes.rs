//! What the route feeds hold, by neighbour and for one prefix.

use std::collections::BTreeMap;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_feeds::rpki::Merger;
use savnet_rules::{Path, Policy};

use crate::Engine;
use crate::feeds::Snapshot;
use crate::report::{FeedRoute, FeedRoutes, NeighborRoutes};
use crate::study::SharedStudy;

/// A short prefix overlaps much of a full table.
const ROUTES_SHOWN: usize = 1000;

/// A report that takes a pass over all routes, and so is finished elsewhere.
#[derive(Debug)]
pub struct RoutesInquiry {
    prefix: Option<IpNet>,
    policy: Policy,
    snapshot: Snapshot,
    study: Option<SharedStudy>,
}

impl Engine {
    /// With a prefix, the report also has the routes that cover it or lie inside it.
    pub fn routes(&self, prefix: Option<IpNet>) -> RoutesInquiry {
        let (policy, study) = (self.config.policy.clone(), self.analyst.study.clone());
        RoutesInquiry { prefix, policy, snapshot: self.snapshot(), study }
    }

    /// The same, for a driver that runs no analyses.
    pub fn into_routes(self, prefix: Option<IpNet>) -> FeedRoutes {
        let inquiry = self.routes(prefix);
        if let Some(study) = inquiry.study.as_ref().filter(|_| prefix.is_some()) {
            let mut evidence = self.snapshot().take_evidence(&mut Merger::default());
            // The verdict on a route depends on no other route.
            evidence.routes.clear();
            let tracker = &mut study.lock().tracker;
            tracker.aim_at(&evidence);
            tracker.advance(usize::MAX);
        }
        inquiry.finish()
    }
}

impl RoutesInquiry {
    pub fn finish(self) -> FeedRoutes {
        let mut routes = self.prefix.map(|prefix| self.overlapping(prefix)).unwrap_or_default();
        let routes_omitted = routes.len().saturating_sub(ROUTES_SHOWN);
        routes.truncate(ROUTES_SHOWN);
        let routes = self.describe(&routes);
        FeedRoutes { neighbors: self.neighbors(), prefix: self.prefix, routes, routes_omitted }
    }

    /// A neighbour that an interface names has a row even without any route.
    fn neighbors(&self) -> Vec<NeighborRoutes> {
        let mut interfaces = BTreeMap::<Asn, Vec<String>>::new();
        for entry in &self.policy.interfaces {
            for &asn in entry.external().into_iter().flat_map(|external| &external.neighbors) {
                interfaces.entry(asn).or_default().push(entry.name.text().to_string());
            }
        }
        let mut counts = BTreeMap::<(Asn, Option<usize>), [usize; 2]>::new();
        for (index, table) in self.snapshot.tables.iter().enumerate() {
            for (peer, prefix, path) in table.routes.iter() {
                // Behind a route server, only the members that we name get a row of their own.
                let is_shown = |asn: &Asn| *asn == peer || interfaces.contains_key(asn);
                let nearest = path.asns().first().copied().unwrap_or(self.policy.asn);
                let is_internal = [self.policy.asn, Asn(0)].contains(&peer);
                let external = path.senders(peer).filter(|asn| !is_internal && is_shown(asn));
                for asn in external.chain(is_internal.then_some(nearest)) {
                    counts.entry((asn, Some(index))).or_default()[Afi::of(prefix) as usize] += 1;
                }
            }
        }
        for &asn in interfaces.keys() {
            if counts.range((asn, None)..=(asn, Some(usize::MAX))).next().is_none() {
                counts.insert((asn, None), [0; 2]);
            }
        }
        let row = |((asn, index), [ipv4, ipv6]): ((Asn, Option<usize>), [usize; 2])| {
            let table = index.map(|index| &self.snapshot.tables[index]);
            NeighborRoutes {
                asn: asn.0,
                interfaces: interfaces.get(&asn).cloned().unwrap_or_default(),
                source_kind: table.map(|table| table.kind),
                source: table.map(|table| table.name.clone()),
                stale: table.is_some_and(|table| table.is_old),
                ipv4,
                ipv6,
            }
        };
        counts.into_iter().map(row).collect()
    }

    fn overlapping(&self, wanted: IpNet) -> Vec<Found<'_>> {
        let mut found = Vec::new();
        for (table, entry) in self.snapshot.tables.iter().enumerate() {
            for (peer, prefix, path) in entry.routes.iter() {
                if prefix.contains(&wanted) || wanted.contains(&prefix) {
                    found.push(Found { prefix, table, peer, path });
                }
            }
        }
        found.sort_unstable_by_key(|it| (it.prefix, it.table, it.peer, it.path.asns()));
        found
    }

    fn describe(&self, routes: &[Found<'_>]) -> Vec<FeedRoute> {
        let mut externals = self.policy.interfaces.iter().filter_map(|entry| entry.external());
        let validates = !routes.is_empty() && externals.any(|it| it.method.validates_routes());
        let study = self.study.as_ref().filter(|_| validates).map(SharedStudy::lock);
        let describe = |&Found { prefix, table, peer, path }: &Found<'_>| {
            let ignored = if prefix.prefix_len() == 0 {
                Some("by every method: it is a default route".into())
            } else if path.loops_through(self.policy.asn) {
                Some("by every method: its path loops through our AS".into())
            } else {
                let why = study.as_ref().and_then(|it| it.tracker.why_invalid(peer, prefix, path));
                why.map(|why| format!("by bar-sav: it is {why}"))
            };
            let table = &self.snapshot.tables[table];
            FeedRoute {
                prefix,
                source_kind: table.kind,
                source: table.name.clone(),
                stale: table.is_old,
                peer_asn: peer.0,
                path: path.asns().iter().map(|asn| asn.0).collect(),
                origin: path.origin().map(|asn| asn.0),
                ignored,
            }
        };
        routes.iter().map(describe).collect()
    }
}

struct Found<'a> {
    prefix: IpNet,
    /// Its place in the snapshot.
    table: usize,
    peer: Asn,
    path: &'a Path,
}
