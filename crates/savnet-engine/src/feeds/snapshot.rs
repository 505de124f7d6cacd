//! The feeds at one moment, with how far the routes and the RPKI data can each be relied on.

use std::sync::Arc;

use savnet_decision::TableState;
use savnet_rules::{Evidence, FeedState, Routes};

use super::source::Source;
use super::{Data, Feeds, LiveTable};
use crate::report::SourceKind;

/// Taking one is cheap, since it shares the tables. The slow part is [`into_evidence`].
///
/// [`into_evidence`]: Self::into_evidence
#[derive(Debug)]
pub(crate) struct Snapshot {
    evidence: Evidence,
    rpki: Vec<Data>,
    /// Whether every source has given its full table.
    pub(crate) loaded: bool,
}

impl Snapshot {
    pub(crate) fn into_evidence(mut self) -> Evidence {
        let (mut sets, mut slurms) = (Vec::new(), Vec::new());
        for data in &self.rpki {
            match data {
                Data::Rpki(rpki) => sets.push(rpki),
                Data::Slurm(slurm) => slurms.push(&**slurm),
                Data::Routes(_) => {}
            }
        }
        self.evidence.rpki = match (&sets[..], &slurms[..]) {
            ([only], []) => Arc::clone(only),
            _ => savnet_feeds::rpki::merge(sets.into_iter().map(AsRef::as_ref), &slurms).into(),
        };
        self.evidence
    }
}

impl Feeds {
    /// `peers` are the tables of the BGP peers, and `routes` their contents.
    pub(crate) fn snapshot(
        &self,
        peers: impl Iterator<Item = LiveTable>,
        routes: &Routes,
    ) -> Snapshot {
        let live: Vec<_> = peers.chain(self.bmp_tables()).collect();
        let mut evidence = Evidence::default();
        evidence.routes = self.all_routes(routes);
        let empty = evidence.routes.iter().all(|routes| routes.total() == 0);
        evidence.routes_state =
            self.routes_trust(&live).map(|state| if empty { FeedState::Absent } else { state });

        // Each file says something of its own, while one good cache stands for all.
        let best_cache = self.of_kind(SourceKind::Rtr).map(Source::trust).min();
        evidence.rpki_state = self.rpki_files().map(Source::trust).chain(best_cache).max();
        let usable_caches = self.of_kind(SourceKind::Rtr).filter(|cache| {
            cache.trust() != FeedState::Absent || best_cache == Some(FeedState::Absent)
        });
        let rpki = self.rpki_files().chain(usable_caches).flat_map(Source::data).cloned().collect();
        Snapshot { evidence, rpki, loaded: self.is_loaded(&live) }
    }

    fn of_kind(&self, kind: SourceKind) -> impl Iterator<Item = &Source> {
        self.sources.iter().filter(move |(id, _)| id.kind() == kind).map(|(_, source)| source)
    }

    fn rpki_files(&self) -> impl Iterator<Item = &Source> {
        self.of_kind(SourceKind::RpkiFile).chain(self.of_kind(SourceKind::Slurm))
    }

    fn all_routes(&self, of_peers: &Routes) -> Vec<Routes> {
        let mut all = vec![of_peers.clone()];
        for (_, router) in self.connected_bmp_routers() {
            all.extend(router.station.routes().cloned());
        }
        for data in self.of_kind(SourceKind::RouteFiles).flat_map(Source::data) {
            if let Data::Routes(routes) = data {
                all.push(routes.clone());
            }
        }
        all
    }

    /// That of the worst route feed; `None` if there is none.
    fn routes_trust(&self, live: &[LiveTable]) -> Option<FeedState> {
        let damaged = self.connected_bmp_routers().any(|(_, router)| router.station.is_damaged());
        live.iter()
            .map(|table| self.live.state(table).trust())
            .chain(self.of_kind(SourceKind::RouteFiles).map(Source::trust))
            .chain(self.awaits_any_bmp_router().then_some(FeedState::Absent))
            .chain(damaged.then_some(FeedState::Doubtful))
            .max()
    }

    fn is_loaded(&self, live: &[LiveTable]) -> bool {
        // The default `bmp_routers` names both loopback addresses, of which one router uses one.
        let mut bmp_routers = self.bmp_routers.iter();
        let mut files = self.rpki_files().chain(self.of_kind(SourceKind::RouteFiles));
        let mut caches = self.of_kind(SourceKind::Rtr).peekable();
        live.iter().all(|table| table.state != TableState::Missing)
            && !self.awaits_any_bmp_router()
            && bmp_routers.all(|(address, router)| address.is_loopback() || router.has_connected())
            && files.all(Source::has_delivered)
            && (caches.peek().is_none() || caches.any(Source::has_delivered))
    }
}
