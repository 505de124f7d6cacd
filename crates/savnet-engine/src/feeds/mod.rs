//! The route and RPKI feeds: what each has delivered, and how far it can be relied on.

mod bmp;
mod live;
mod snapshot;
mod source;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

pub(crate) use self::live::LiveTable;
use self::live::LiveTables;
pub(crate) use self::snapshot::Snapshot;
use self::source::Source;
pub use self::source::{Data, Delivery, SourceId};
use crate::{Action, BmpNews, Config, report};

#[derive(Debug, Default)]
pub(crate) struct Feeds {
    sources: BTreeMap<SourceId, Source>,
    /// One for each address that may connect.
    bmp_routers: BTreeMap<IpAddr, bmp::Router>,
    pub(crate) live: LiveTables,
    stale_time: Duration,
    hold_back: Duration,
}

impl Feeds {
    /// A source that stays keeps its data.
    pub(crate) fn configure(&mut self, config: &Config) {
        self.stale_time = config.speaker.stale_time;
        self.hold_back = config.safety.hold_back;
        self.sources.retain(|id, _| config.sources.contains(id));
        for id in &config.sources {
            self.sources.entry(id.clone()).or_default();
        }
        self.bmp_routers.retain(|address, _| config.bmp_routers.contains(address));
        for &address in &config.bmp_routers {
            self.bmp_routers.entry(address).or_default();
        }
        self.review_slurm_files();
    }

    /// If two SLURM files overlap, none of them is used (RFC 8416 §4.2).
    fn review_slurm_files(&mut self) {
        let files: Vec<_> =
            self.sources.iter().filter_map(|(id, it)| Some((id, it.slurm()?))).collect();
        let conflict = files.iter().enumerate().find_map(|(index, (id, slurm))| {
            files[..index].iter().find_map(|(other_id, other)| {
                let (prefix, first, second) = (slurm.overlap(other)?, other_id.name(), id.name());
                Some(format!(
                    "no SLURM file is used, since {first} and {second} overlap in {prefix}"
                ))
            })
        });
        for source in self.sources.values_mut().filter(|source| source.slurm().is_some()) {
            source.conflict.clone_from(&conflict);
        }
    }

    pub(crate) fn handle_delivery(
        &mut self,
        id: &SourceId,
        delivery: Result<Delivery, String>,
        now: Instant,
    ) {
        let Some(source) = self.sources.get_mut(id) else { return };
        let before = source.report(id, now);
        source.handle(delivery, now);
        if source.slurm().is_some() {
            self.review_slurm_files();
        }
        log_change(&before, self.sources[id].report(id, now));
    }

    pub(crate) fn handle_bmp(
        &mut self,
        address: IpAddr,
        news: BmpNews,
        now: Instant,
    ) -> Option<Action> {
        self.bmp_routers.get_mut(&address)?.handle(address, news, self.stale_time, now)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let sources = self.sources.values().filter_map(|it| it.poll_timeout(self.hold_back));
        let stations = self.bmp_routers.values().filter_map(|it| it.station.poll_timeout());
        sources.chain(stations).chain(self.live.poll_timeout(self.hold_back)).min()
    }

    /// Returns whether anything changed.
    pub(crate) fn handle_timeout(&mut self, now: Instant) -> bool {
        if self.poll_timeout().is_none_or(|at| now < at) {
            return false;
        }
        for (id, source) in &mut self.sources {
            let before = source.report(id, now);
            source.handle_timeout(self.hold_back, now);
            log_change(&before, source.report(id, now));
        }
        for router in self.bmp_routers.values_mut() {
            router.station.handle_timeout(now);
        }
        self.live.handle_timeout(self.hold_back, now);
        true
    }

    /// Notes the size of each live table. `peers` are those of the BGP peers.
    pub(crate) fn observe(&mut self, peers: impl Iterator<Item = LiveTable>, now: Instant) {
        let tables: Vec<_> = peers.chain(self.bmp_tables()).collect();
        self.live.observe(&tables, now);
    }

    pub(crate) fn accept(&mut self) {
        for source in self.sources.values_mut() {
            source.accept();
        }
        self.live.accept();
    }

    /// `bmp_routers` says who may connect, not who must.
    fn connected_bmp_routers(&self) -> impl Iterator<Item = (IpAddr, &bmp::Router)> {
        let routers = self.bmp_routers.iter().map(|(&address, router)| (address, router));
        routers.filter(|(_, router)| router.has_connected())
    }

    fn bmp_tables(&self) -> impl Iterator<Item = LiveTable> {
        self.connected_bmp_routers().map(|(address, router)| router.table(address))
    }

    fn awaits_any_bmp_router(&self) -> bool {
        !self.bmp_routers.is_empty() && self.connected_bmp_routers().next().is_none()
    }

    pub(crate) fn reports(&self, now: Instant) -> Vec<report::Source> {
        let mut reports: Vec<_> =
            self.sources.iter().map(|(id, source)| source.report(id, now)).collect();
        let awaited = self.bmp_routers.first_key_value().filter(|_| self.awaits_any_bmp_router());
        let awaited = awaited.map(|(&address, router)| (address, router));
        for (address, router) in self.connected_bmp_routers().chain(awaited) {
            reports.push(router.report(address, &self.live, now));
        }
        reports
    }
}

fn log_change(before: &report::Source, after: report::Source) {
    let report::Source { name, state, entries, problem, .. } = after;
    if (state, &problem) == (before.state, &before.problem) {
        return;
    }
    match problem {
        Some(problem) => tracing::warn!(source = name, "the feed is {state}: {problem}"),
        None => tracing::info!(source = name, entries, "the feed is whole"),
    }
}
