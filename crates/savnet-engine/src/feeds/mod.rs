//! The route and RPKI feeds: what each has delivered, and how far it can be relied on.

mod bmp;
mod gaps;
mod kernel_check;
mod live;
mod neighbors;
mod snapshot;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_codec::{Afi, Asn};
use savnet_feeds::routes::Vrf;

pub(crate) use self::gaps::{FeedGap, Party, entry_of};
pub(crate) use self::kernel_check::{KernelCheck, KernelRoutes};
pub(crate) use self::live::LiveTable;
use self::live::LiveTables;
pub(crate) use self::neighbors::{Findings, LinkFamilies};
pub(crate) use self::snapshot::Snapshot;
use self::source::Source;
pub use self::source::{Data, Delivery, SourceId};
use crate::{Action, BmpNews, Config, report};

#[derive(Debug, Default)]
pub(crate) struct Feeds {
    sources: BTreeMap<SourceId, Source>,
    /// One for each address that may connect.
    bmp_routers: BTreeMap<IpAddr, bmp::Router>,
    bmp_vrf: Vrf,
    /// Each neighbour and family that has had routes since the start.
    pub(crate) neighbors_seen: Arc<BTreeSet<(Asn, Afi)>>,
    pub(crate) link_families: LinkFamilies,
    pub(crate) live: LiveTables,
    stale_time: Duration,
    hold_back: Duration,
}

impl Feeds {
    /// A source that stays keeps its data.
    pub(crate) fn configure(&mut self, config: &Config, now: Instant) -> Vec<Action> {
        self.stale_time = config.speaker.stale_time;
        self.hold_back = config.safety.hold_back;
        self.sources.retain(|id, _| config.sources.contains(id));
        for id in &config.sources {
            let max_age = match id {
                SourceId::RouteFiles(_) => config.routes_max_age,
                SourceId::Cache(_) => config.cache_max_age,
                SourceId::RpkiFile(_) | SourceId::SlurmFile(_) => Duration::ZERO,
            };
            self.sources.entry(id.clone()).or_default().set_max_age(max_age, now);
        }
        self.review_slurm_files();

        self.bmp_routers.retain(|address, _| config.bmp_routers.contains(address));
        let vrf_changed = std::mem::replace(&mut self.bmp_vrf, config.bmp_vrf) != config.bmp_vrf;
        let mut actions = Vec::new();
        for &address in &config.bmp_routers {
            let router = self.bmp_routers.entry(address).or_default();
            router.station.set_vrf(config.bmp_vrf);
            if vrf_changed && router.has_connected() {
                // A router sends its tables only at the start of a connection.
                let cause = "we closed the connection, since `bmp_vrf` changed".into();
                router.handle(address, BmpNews::Closed { cause }, self.stale_time, now);
                actions.push(Action::CloseBmp(address));
            }
        }
        actions
    }

    /// The caches that give ASPAs, or gave them to an earlier process and have not answered since.
    pub(crate) fn aspa_caches(&self) -> impl Iterator<Item = &String> {
        self.sources.iter().filter_map(|(id, source)| match id {
            SourceId::Cache(address) if source.gives_aspas() => Some(address),
            _ => None,
        })
    }

    pub(crate) fn expect_aspas(&mut self, cache: &str) {
        if let Some(source) = self.sources.get_mut(&SourceId::Cache(cache.into())) {
            source.had_aspas = true;
        }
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
        source.handle(id, delivery, now);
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

    /// Each of `bmp_routers` must connect, except that the two loopback addresses are one router.
    fn expected_bmp_routers(&self) -> impl Iterator<Item = (IpAddr, &bmp::Router)> {
        let [ipv4, ipv6]: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let is_stood_for = move |address| match self.bmp_routers.get(&ipv6) {
            Some(other) if address == ipv4 => other.has_connected(),
            _ => address == ipv6 && self.bmp_routers.contains_key(&ipv4),
        };
        let routers = self.bmp_routers.iter().map(|(&address, router)| (address, router));
        routers.filter(move |&(address, router)| router.has_connected() || !is_stood_for(address))
    }

    fn bmp_tables(&self) -> impl Iterator<Item = LiveTable> {
        self.expected_bmp_routers().map(|(address, router)| router.table(address))
    }

    pub(crate) fn reports(&self, now: Instant) -> Vec<report::Source> {
        let mut reports: Vec<_> =
            self.sources.iter().map(|(id, source)| source.report(id, now)).collect();
        for (address, router) in self.expected_bmp_routers() {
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
