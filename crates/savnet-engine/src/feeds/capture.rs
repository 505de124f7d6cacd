//! Takes a [`Snapshot`] of the feeds: decides which data is used, and which sources leave a gap.

use std::net::IpAddr;

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::routes::UnicastTable;
use savnet_rules::{FeedState, Routes};

use super::Feeds;
use super::delivery::Data;
use super::gaps::SourceLoss;
use super::live::TableId;
use super::snapshot::{Snapshot, Table};
use crate::report::{SourceKind, SourceState};

impl Feeds {
    /// `peers` are the `unicast` peers, and `routes` holds the routes of them all.
    pub(crate) fn snapshot<'a>(
        &self,
        peers: impl Iterator<Item = (IpAddr, &'a UnicastTable)>,
        routes: &Routes,
    ) -> Snapshot {
        let mut snapshot = Snapshot::default();
        snapshot.in_use.links = self.link_families.clone();
        snapshot.in_use.seen = self.neighbors_seen.clone();
        for (address, table) in peers {
            self.add_unicast_peer(&mut snapshot, address, table, routes);
        }
        self.add_bmp_routers(&mut snapshot);
        self.add_files(&mut snapshot);
        self.add_caches(&mut snapshot);
        snapshot.add_gaps_if_no_routes();
        snapshot
    }

    fn add_unicast_peer(
        &self,
        snapshot: &mut Snapshot,
        address: IpAddr,
        table: &UnicastTable,
        routes: &Routes,
    ) {
        let id = TableId { kind: SourceKind::Unicast, address };
        snapshot.tables.push(Table {
            kind: id.kind,
            name: address.to_string(),
            is_stale: table.state() == TableState::Stale,
            routes: routes.only(table.rib()),
        });
        for afi in Afi::ALL {
            if table.lacks_family(afi) {
                snapshot.in_use.not_carried[afi as usize] = true;
            }
            self.add_live_family(snapshot, id, afi, table.family_state(afi), table.losses());
        }
    }

    fn add_bmp_routers(&self, snapshot: &mut Snapshot) {
        let kind = SourceKind::Bmp;
        for (address, router) in self.expected_bmp_routers() {
            let station = &router.station;
            if router.has_connected() {
                // The last table is the present connection's, and any before it is stale.
                let mut tables = station.routes().peekable();
                while let Some(routes) = tables.next() {
                    snapshot.tables.push(Table {
                        kind,
                        name: address.to_string(),
                        is_stale: tables.peek().is_some(),
                        routes: routes.clone(),
                    });
                }
            }
            snapshot.in_use.sessions.extend(station.sessions());

            let id = TableId { kind, address };
            let losses = station.losses();
            for afi in Afi::ALL {
                self.add_live_family(snapshot, id, afi, station.family_state(afi), losses);
                if station.is_damaged() {
                    snapshot.add_gap(afi, live_loss(id, SourceState::Partial, losses));
                }
            }
        }
        snapshot.in_use.sessions.sort_unstable();
    }

    /// Records the state of one family of a `unicast` peer's or a BMP router's table.
    fn add_live_family(
        &self,
        snapshot: &mut Snapshot,
        id: TableId,
        afi: Afi,
        state: TableState,
        losses: u64,
    ) {
        snapshot.has_route_feed = true;
        match state {
            TableState::Missing => snapshot.awaited[afi as usize] = true,
            TableState::Stale => snapshot.in_use.stale[afi as usize] = true,
            _ => {}
        }
        snapshot.add_gap(afi, live_loss(id, state.into(), losses));
        if self.live.shrank_from(id, afi).is_some() {
            snapshot.add_gap(afi, live_loss(id, SourceState::HeldBack, losses));
        }
    }

    /// No file can substitute for another, so each must be complete.
    fn add_files(&self, snapshot: &mut Snapshot) {
        for (id, source) in self.sources.iter().filter(|(id, _)| !id.is_cache()) {
            if id.kind().gives_routes() {
                snapshot.has_route_feed = true;
            }
            if !source.has_delivered() {
                snapshot.awaited = [true; 2];
            }
            for (index, data) in source.data_in_use().enumerate() {
                match data {
                    Data::Routes(routes) => snapshot.tables.push(Table {
                        kind: id.kind(),
                        name: id.name(),
                        is_stale: index > 0,
                        routes: routes.clone(),
                    }),
                    _ => snapshot.rpki.push(data.clone()),
                }
            }
            for afi in Afi::ALL {
                snapshot.add_gap(afi, source.loss(id));
            }
        }
    }

    /// A cache leaves no gap if another is in a better state and has the same kinds of record.
    fn add_caches(&self, snapshot: &mut Snapshot) {
        let caches: Vec<_> = self.sources.iter().filter(|(id, _)| id.is_cache()).collect();
        if !caches.is_empty() && !caches.iter().any(|(_, cache)| cache.has_delivered()) {
            snapshot.awaited = [true; 2];
        }

        for &(id, cache) in &caches {
            let better_caches = || {
                let all = caches.iter().map(|&(_, other)| other);
                all.filter(|other| other.severity() < cache.severity())
            };
            let has_substitute =
                Afi::ALL.map(|afi| better_caches().any(|other| other.has_all_kinds_of(cache, afi)));

            for afi in Afi::ALL {
                if has_substitute[afi as usize] {
                    continue;
                }
                let mut loss = cache.loss(id);
                if !cache.has_delivered() && better_caches().next().is_some() {
                    // The lists of the earlier process may permit what this cache's ASPAs gave. They
                    // are held, but need not open, because another cache has answered.
                    loss.severity = FeedState::Doubtful;
                }
                snapshot.add_gap(afi, loss);
            }

            let is_obsolete = cache.severity() == FeedState::Absent && has_substitute == [true; 2];
            if !is_obsolete {
                snapshot.rpki.extend(cache.data_in_use().cloned());
            }
        }
    }
}

fn live_loss(id: TableId, state: SourceState, serial: u64) -> SourceLoss {
    SourceLoss::new(id.kind, id.address.to_string(), state, serial)
}
