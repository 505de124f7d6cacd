//! The route and RPKI feeds: what each has delivered, and how far it can be relied on.

mod bmp;
mod capture;
mod delivery;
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

pub use self::delivery::{Data, Delivery, SourceId};
pub(crate) use self::gaps::{FeedGap, Findings, Party, UnconfirmedFamily, policy_of};
pub(crate) use self::kernel_check::{KernelCheck, KernelRoutes};
pub(crate) use self::live::LiveTable;
use self::live::LiveTables;
pub(crate) use self::neighbors::LinkFamilies;
pub(crate) use self::snapshot::Snapshot;
use self::source::Source;
use crate::{Action, BmpNews, Config, report};

#[derive(Debug, Default)]
pub(crate) struct Feeds {
    /// The files and the caches.
    sources: BTreeMap<SourceId, Source>,
    /// A router for each address that may connect by BMP.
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
    /// Takes a new configuration. A source that is still configured keeps its data.
    pub(crate) fn configure(&mut self, config: &Config, now: Instant) -> Vec<Action> {
        self.stale_time = config.speaker.stale_time;
        self.hold_back = config.safety.hold_back;
        self.configure_sources(config, now);
        self.configure_bmp_routers(config, now)
    }

    fn configure_sources(&mut self, config: &Config, now: Instant) {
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
    }

    fn configure_bmp_routers(&mut self, config: &Config, now: Instant) -> Vec<Action> {
        self.bmp_routers.retain(|address, _| config.bmp_routers.contains(address));
        let vrf_changed = self.bmp_vrf != config.bmp_vrf;
        self.bmp_vrf = config.bmp_vrf;

        let mut actions = Vec::new();
        for &address in &config.bmp_routers {
            let router = self.bmp_routers.entry(address).or_default();
            router.station.set_vrf(config.bmp_vrf);
            if vrf_changed && router.has_connected() {
                // A router sends its tables only at the start of a connection.
                let cause = "we closed the connection because `bmp_vrf` changed".into();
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

    /// Notes that a cache gave ASPAs to an earlier process.
    pub(crate) fn expect_aspas(&mut self, cache: &str) {
        if let Some(source) = self.sources.get_mut(&SourceId::Cache(cache.into())) {
            source.had_aspas = true;
        }
    }

    /// If two SLURM files overlap, none of them is used (RFC 8416 §4.2).
    fn review_slurm_files(&mut self) {
        let conflict = self.describe_slurm_overlap();
        for source in self.sources.values_mut().filter(|source| source.slurm().is_some()) {
            source.conflict.clone_from(&conflict);
        }
    }

    fn describe_slurm_overlap(&self) -> Option<String> {
        let files: Vec<_> =
            self.sources.iter().filter_map(|(id, source)| Some((id, source.slurm()?))).collect();
        for (index, (id, slurm)) in files.iter().enumerate() {
            for (earlier_id, earlier) in &files[..index] {
                if let Some(prefix) = slurm.overlap(earlier) {
                    return Some(format!(
                        "no SLURM file is used, because {} and {} overlap in {prefix}; remove the \
                         overlap from one of them",
                        earlier_id.name(),
                        id.name()
                    ));
                }
            }
        }
        None
    }

    pub(crate) fn handle_delivery(
        &mut self,
        id: &SourceId,
        delivery: Result<Delivery, String>,
        now: Instant,
    ) {
        let Some(source) = self.sources.get_mut(id) else { return };
        let before = source.report(id, now);
        match delivery {
            Ok(delivery) => source.handle_delivery(id, delivery, now),
            Err(error) => source.handle_error(error),
        }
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
        let sources =
            self.sources.values().filter_map(|source| source.poll_timeout(self.hold_back));
        let stations = self.bmp_routers.values().filter_map(|router| router.station.poll_timeout());
        sources.chain(stations).chain(self.live.poll_timeout(self.hold_back)).min()
    }

    /// Returns whether a timer was due, so that something may have changed.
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

    /// Notes the sizes of the `unicast` peers' tables and of the BMP routers' tables.
    pub(crate) fn watch_live_tables(
        &mut self,
        unicast: impl Iterator<Item = LiveTable>,
        now: Instant,
    ) {
        let tables: Vec<_> = unicast.chain(self.bmp_tables()).collect();
        self.live.observe(&tables, now);
    }

    /// Takes the present size of every feed as right.
    pub(crate) fn accept(&mut self) {
        for source in self.sources.values_mut() {
            source.accept();
        }
        self.live.accept();
    }

    /// Each of `bmp_routers` must connect, except that the two loopback addresses are one router.
    fn expected_bmp_routers(&self) -> impl Iterator<Item = (IpAddr, &bmp::Router)> {
        let routers = self.bmp_routers.iter().map(|(&address, router)| (address, router));
        routers.filter(|&(address, router)| router.has_connected() || !self.is_alias(address))
    }

    /// Whether an address that has not connected is only another name for the other loopback address.
    /// While neither has connected, the router goes by its IPv4 address.
    fn is_alias(&self, address: IpAddr) -> bool {
        let ipv4 = IpAddr::V4(Ipv4Addr::LOCALHOST);
        let ipv6 = IpAddr::V6(Ipv6Addr::LOCALHOST);
        if address == ipv4 {
            self.bmp_routers.get(&ipv6).is_some_and(bmp::Router::has_connected)
        } else {
            address == ipv6 && self.bmp_routers.contains_key(&ipv4)
        }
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
    if state == before.state && problem == before.problem {
        return;
    }
    match problem {
        Some(problem) => tracing::warn!(source = name, "the feed is {state}: {problem}"),
        None => tracing::info!(source = name, entries, "the feed is complete"),
    }
}
