//! The feeds at one moment, with what each source may lack.

use std::net::IpAddr;
use std::sync::Arc;

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::routes::UnicastTable;
use savnet_feeds::rpki::Merger;
use savnet_rules::{Evidence, FeedState, Policy, Routes, Rpki, Tracker};

use super::gaps::{FeedGap, Party, SourceLoss};
use super::kernel_check::Fed;
use super::neighbors::{self, FamiliesInUse, Findings};
use super::source::Source;
use super::{Data, Feeds, SourceId};
use crate::report::{SourceKind, SourceState};

/// Some routes, with where they are from.
#[derive(Debug)]
pub(crate) struct Table {
    pub(crate) kind: SourceKind,
    pub(crate) name: String,
    /// Whether they are kept from before a loss.
    pub(crate) is_old: bool,
    pub(crate) routes: Routes,
}

/// Taking one is cheap, since it shares the tables.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) tables: Vec<Table>,
    rpki: Vec<Data>,
    has_route_feed: bool,
    has_route_files: bool,
    source_gaps: Vec<FeedGap>,
    in_use: FamiliesInUse,
    /// By AFI: whether some source has yet to give its first data.
    pub(crate) awaited: [bool; 2],
}

impl Snapshot {
    /// The snapshot is then left with only what the sources may lack.
    pub(crate) fn take_evidence(&mut self, merger: &mut Merger) -> Evidence {
        let (mut sets, mut slurms) = (Vec::new(), Vec::new());
        for data in self.rpki.drain(..) {
            match data {
                Data::Rpki(rpki) => sets.push(Rpki::clone(&rpki)),
                Data::Slurm(slurm) => slurms.push(slurm),
                Data::Routes(_) => {}
            }
        }
        self.has_route_files |= self.tables.iter().any(|it| it.kind == SourceKind::RouteFiles);
        let mut evidence = Evidence::default();
        evidence.routes = self.tables.drain(..).map(|table| table.routes).collect();
        evidence.rpki = Arc::new(merger.merge(sets, slurms));
        evidence
    }

    /// All that the evidence may lack, but for what only the kernel's routes can show. The tracker
    /// must have caught up with it.
    pub(crate) fn review(&self, policy: &Policy, tracker: &Tracker) -> Findings {
        let mut findings = Findings::default();
        if self.has_route_feed {
            findings = neighbors::review(policy, tracker, &self.in_use);
        }
        findings.gaps.extend(self.source_gaps.iter().cloned());
        findings
    }

    /// Whether [`review`](Self::review) finds the same in both, given the same routes.
    pub(crate) fn lacks_the_same_as(&self, other: &Self) -> bool {
        self.has_route_feed == other.has_route_feed
            && self.source_gaps == other.source_gaps
            && self.in_use == other.in_use
    }

    pub(crate) fn route_feeds(&self) -> Option<Fed<'_>> {
        let fed = Fed { in_use: &self.in_use, has_files: self.has_route_files };
        self.has_route_feed.then_some(fed)
    }

    fn add_table(&mut self, kind: SourceKind, name: String, is_old: bool, routes: Routes) {
        self.tables.push(Table { kind, name, is_old, routes });
    }

    fn add_gap(&mut self, afi: Afi, loss: SourceLoss) {
        if loss.state != SourceState::Whole {
            let party = if loss.kind.gives_routes() { Party::Routes } else { Party::Rpki };
            self.source_gaps.push(FeedGap { afi, party: party(loss) });
        }
    }
}

impl Feeds {
    /// `peers` are the tables of the `unicast` peers, and `routes` their contents.
    pub(crate) fn snapshot<'a>(
        &self,
        peers: impl Iterator<Item = (IpAddr, &'a UnicastTable)>,
        routes: &Routes,
    ) -> Snapshot {
        let mut snapshot = Snapshot::default();
        snapshot.in_use.links = self.link_families.clone();
        snapshot.in_use.seen = self.neighbors_seen.clone();
        for (address, table) in peers {
            let (kind, is_old) = (SourceKind::Unicast, table.state() == TableState::Stale);
            snapshot.add_table(kind, address.to_string(), is_old, routes.only(table.rib()));
            for afi in Afi::ALL {
                snapshot.in_use.not_carried[afi as usize] |= table.lacks_family(afi);
                let state = table.family_state(afi);
                self.add_live_gaps(&mut snapshot, (kind, address), afi, state, table.losses());
            }
        }
        self.add_bmp_routers(&mut snapshot);
        snapshot.in_use.sessions.sort_unstable();
        self.add_files(&mut snapshot);
        self.add_caches(&mut snapshot);

        let missing = Afi::ALL.map(|afi| {
            snapshot.source_gaps.iter().any(|gap| {
                gap.afi == afi
                    && matches!(&gap.party, Party::Routes(it) if it.state == SourceState::Missing)
            })
        });
        if snapshot.tables.iter().all(|table| table.routes.total() == 0) {
            for table in &std::mem::take(&mut snapshot.tables) {
                // One that is still missing has a gap already.
                for afi in Afi::ALL.into_iter().filter(|&afi| !missing[afi as usize]) {
                    let name = table.name.clone();
                    snapshot.add_gap(afi, SourceLoss::new(table.kind, name, SourceState::Empty, 0));
                }
            }
        }
        snapshot
    }

    fn add_live_gaps(
        &self,
        snapshot: &mut Snapshot,
        (kind, address): (SourceKind, IpAddr),
        afi: Afi,
        state: TableState,
        losses: u64,
    ) {
        snapshot.has_route_feed = true;
        snapshot.awaited[afi as usize] |= state == TableState::Missing;
        snapshot.in_use.stale[afi as usize] |= state == TableState::Stale;
        snapshot.add_gap(afi, SourceLoss::new(kind, address.to_string(), state.into(), losses));
        if self.live.shrank_from((kind, address), afi).is_some() {
            let state = SourceState::HeldBack;
            snapshot.add_gap(afi, SourceLoss::new(kind, address.to_string(), state, losses));
        }
    }

    fn add_bmp_routers(&self, snapshot: &mut Snapshot) {
        let kind = SourceKind::Bmp;
        for (address, router) in self.expected_bmp_routers() {
            let station = &router.station;
            let mut tables = station.routes().filter(|_| router.has_connected()).peekable();
            while let Some(routes) = tables.next() {
                let is_old = tables.peek().is_some();
                snapshot.add_table(kind, address.to_string(), is_old, routes.clone());
            }
            snapshot.in_use.sessions.extend(station.sessions());
            for afi in Afi::ALL {
                let (state, losses) = (station.family_state(afi), station.losses());
                self.add_live_gaps(snapshot, (kind, address), afi, state, losses);
                if station.is_damaged() {
                    let state = SourceState::Partial;
                    snapshot
                        .add_gap(afi, SourceLoss::new(kind, address.to_string(), state, losses));
                }
            }
        }
    }

    /// Each file says something of its own, so each must be complete.
    fn add_files(&self, snapshot: &mut Snapshot) {
        for (id, source) in self.sources.iter().filter(|(id, _)| id.kind() != SourceKind::Rtr) {
            snapshot.has_route_feed |= id.kind().gives_routes();
            for (index, data) in source.data().enumerate() {
                match data {
                    Data::Routes(routes) => {
                        snapshot.add_table(id.kind(), id.name(), index > 0, routes.clone());
                    }
                    _ => snapshot.rpki.push(data.clone()),
                }
            }
            for afi in Afi::ALL {
                snapshot.awaited[afi as usize] |= !source.has_delivered();
                snapshot.add_gap(afi, source.loss(id));
            }
        }
    }

    /// A cache stands in for one that is in a worse state, if it has each kind of record that that had.
    fn add_caches(&self, snapshot: &mut Snapshot) {
        let caches: Vec<(&SourceId, &Source)> =
            self.sources.iter().filter(|(id, _)| id.kind() == SourceKind::Rtr).collect();
        if !caches.is_empty() && !caches.iter().any(|(_, cache)| cache.has_delivered()) {
            snapshot.awaited = [true; 2];
        }
        for &(id, cache) in &caches {
            let better = caches.iter().map(|it| it.1).filter(|other| other.trust() < cache.trust());
            let is_replaced = |afi| better.clone().any(|other| other.has_all_kinds_of(cache, afi));
            for afi in Afi::ALL.into_iter().filter(|&afi| !is_replaced(afi)) {
                let mut loss = cache.loss(id);
                if !cache.has_delivered() && better.clone().next().is_some() {
                    // The lists that we took over may have what its ASPAs gave.
                    loss.severity = FeedState::Doubtful;
                }
                snapshot.add_gap(afi, loss);
            }
            if cache.trust() != FeedState::Absent || !Afi::ALL.into_iter().all(is_replaced) {
                snapshot.rpki.extend(cache.data().cloned());
            }
        }
    }
}
