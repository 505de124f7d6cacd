//! The route and RPKI feeds: what each has delivered, and how far it can be relied on.

mod bmp;
mod readers;
mod source;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_decision::TableState;
use savnet_feeds::Shrinkage;
use savnet_rules::{Evidence, FeedState, Routes};
use tokio::sync::mpsc;

use self::bmp::{Bmp, BmpNews};
use self::readers::Reader;
use self::source::{Data, Delivery, Source, SourceId};
use crate::config::Config;
use crate::report;

#[derive(Debug)]
enum Event {
    Source(SourceId, Result<Delivery, String>),
    Bmp(BmpNews),
}

/// A table that a BGP peer or a BMP router keeps up to date.
#[derive(Debug, Clone, Copy)]
pub(super) struct LiveTable {
    pub(super) kind: &'static str,
    pub(super) address: IpAddr,
    pub(super) state: TableState,
    pub(super) routes: usize,
}

/// The inputs at one moment, for work beside the core.
#[derive(Debug)]
pub(super) struct Snapshot {
    evidence: Evidence,
    rpki: Vec<Data>,
    /// Whether every source has given its full table.
    pub(super) loaded: bool,
}

impl Snapshot {
    pub(super) fn into_evidence(mut self) -> Evidence {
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

#[derive(Debug)]
pub(super) struct Feeds {
    sources: BTreeMap<SourceId, Source>,
    bmp: Bmp,
    live_shrinkage: BTreeMap<(&'static str, IpAddr), Shrinkage>,
    sender: mpsc::Sender<Event>,
    events: mpsc::Receiver<Event>,
    stale_time: Duration,
    hold_back: Duration,
}

impl Feeds {
    pub(super) fn new() -> Self {
        let (sender, events) = mpsc::channel(16);
        let (sources, bmp, live_shrinkage, stale_time, hold_back) = Default::default();
        Self { sources, bmp, live_shrinkage, sender, events, stale_time, hold_back }
    }

    /// Changes nothing if it fails.
    pub(super) fn listen(&mut self, config: &Config) -> anyhow::Result<()> {
        self.bmp.listen(config.feeds.bmp_listen, &self.sender)
    }

    /// Starts and stops only the sources that differ.
    pub(super) fn configure(&mut self, config: &Config) {
        let feeds = &config.feeds;
        (self.stale_time, self.hold_back) = (config.speaker.stale_time, config.safety.hold_back);
        self.bmp.admit(&feeds.bmp_routers);
        let wanted = (!feeds.route_files.is_empty())
            .then(|| SourceId::RouteFiles(feeds.route_files.clone()))
            .into_iter();
        let wanted = wanted.chain(feeds.rpki_files.iter().cloned().map(SourceId::RpkiFile));
        let wanted = wanted.chain(feeds.slurm_files.iter().cloned().map(SourceId::SlurmFile));
        let wanted: Vec<_> = wanted.chain(feeds.rtr.iter().cloned().map(SourceId::Cache)).collect();
        self.sources.retain(|id, _| wanted.contains(id));
        for id in wanted {
            self.sources.entry(id.clone()).or_insert_with(|| {
                let mut source = Source::default();
                let reader = Reader {
                    id,
                    alive: Arc::downgrade(&source.alive),
                    events: self.sender.clone(),
                };
                if let Err(error) =
                    std::thread::Builder::new().name("feed".into()).spawn(|| reader.run())
                {
                    source.handle(Err(format!("cannot start a thread: {error}")), Instant::now());
                }
                source
            });
        }
    }

    /// Waits for a source to deliver something, and takes it in. Safe to cancel.
    pub(super) async fn receive(&mut self) {
        match self.events.recv().await {
            Some(Event::Source(id, delivery)) => {
                self.change_source(&id, |source| source.handle(delivery, Instant::now()))
            }
            Some(Event::Bmp(news)) => {
                self.bmp.handle(news, self.stale_time, &self.sender, Instant::now())
            }
            None => unreachable!("we hold a sender"),
        }
    }

    /// Logs what the change does to the source's condition.
    fn change_source(&mut self, id: &SourceId, change: impl FnOnce(&mut Source)) {
        let Some(source) = self.sources.get_mut(id) else { return };
        let before = source.report(id);
        change(source);
        match source.report(id) {
            same if (&same.state, &same.problem) == (&before.state, &before.problem) => {}
            report::Source { name, state, problem: Some(problem), .. } => {
                tracing::warn!(source = name, "the feed is {state}: {problem}")
            }
            report::Source { name, entries, .. } => {
                tracing::info!(source = name, entries, "the feed is whole")
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let sources =
            self.sources.values().filter_map(|source| source.poll_timeout(self.hold_back));
        let stations = self.bmp.routers.values().filter_map(|router| router.station.poll_timeout());
        let holds = self
            .live_shrinkage
            .values()
            .filter_map(|shrinkage| Some(shrinkage.suspect()?.0 + self.hold_back));
        sources.chain(stations).chain(holds).min()
    }

    /// Returns whether anything changed.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> bool {
        let (due, hold_back) = (self.poll_timeout().is_some_and(|at| at <= now), self.hold_back);
        for id in self.sources.keys().filter(|_| due).cloned().collect::<Vec<_>>() {
            self.change_source(&id, |source| source.handle_timeout(hold_back, now));
        }
        self.bmp.routers.values_mut().for_each(|router| router.station.handle_timeout(now));
        let lasted = self
            .live_shrinkage
            .values_mut()
            .filter(|it| it.suspect().is_some_and(|(since, _)| since + hold_back <= now));
        lasted.for_each(Shrinkage::accept);
        due
    }

    pub(super) fn accept(&mut self) {
        self.sources.values_mut().for_each(Source::accept);
        self.live_shrinkage.values_mut().for_each(Shrinkage::accept);
    }

    /// The routers that have connected. `bmp_routers` says who may, not who must.
    fn stations(&self) -> impl Iterator<Item = (LiveTable, &bmp::Router)> {
        self.bmp.routers.iter().filter(|(_, router)| router.last_heard.is_some()).map(
            |(&address, router)| {
                let (state, routes) = (
                    router.station.state(),
                    router.station.routes().map(Routes::total).max().unwrap_or(0),
                );
                (LiveTable { kind: "bmp", address, state, routes }, router)
            },
        )
    }

    /// In words, if a live table has shrunk sharply.
    pub(super) fn shrinking(&self, table: &LiveTable) -> Option<String> {
        let (_, before) = self.live_shrinkage.get(&(table.kind, table.address))?.suspect()?;
        Some(format!("it shrank sharply, from {before} routes to {}", table.routes))
    }

    /// `peers` are the tables of the BGP peers, and `routes` their contents.
    pub(super) fn snapshot(
        &mut self,
        peers: impl Iterator<Item = LiveTable>,
        routes: &Routes,
        now: Instant,
    ) -> Snapshot {
        let live: Vec<_> = peers.chain(self.stations().map(|(table, _)| table)).collect();
        self.live_shrinkage
            .retain(|key, _| live.iter().any(|table| (table.kind, table.address) == *key));
        for table in live.iter().filter(|table| table.state == TableState::Whole) {
            self.live_shrinkage.entry((table.kind, table.address)).or_default().observe(
                table.routes,
                true,
                now,
            );
        }
        let live_state = |table: &LiveTable| match table.state {
            TableState::Whole if self.shrinking(table).is_none() => FeedState::Whole,
            TableState::Whole | TableState::Stale => FeedState::Doubtful,
            _ => FeedState::Absent,
        };
        let of_kind = |kinds: &'static [&str]| {
            self.sources
                .iter()
                .filter(|(id, _)| kinds.contains(&id.kind()))
                .map(|(_, source)| source)
        };
        let (caches, files) = (|| of_kind(&["rtr"]), || of_kind(&["rpki-file", "slurm"]));

        let mut evidence = Evidence::default();
        evidence.routes.push(routes.clone());
        evidence
            .routes
            .extend(self.stations().flat_map(|(_, router)| router.station.routes()).cloned());
        evidence.routes.extend(
            of_kind(&["route-files"]).flat_map(Source::data).filter_map(Data::routes).cloned(),
        );
        let no_router = !self.bmp.routers.is_empty() && self.stations().next().is_none();
        let damaged = self.stations().any(|(_, router)| router.station.is_damaged());
        let states =
            live.iter().map(live_state).chain(of_kind(&["route-files"]).map(Source::state));
        let worst = states
            .chain(no_router.then_some(FeedState::Absent))
            .chain(damaged.then_some(FeedState::Doubtful))
            .max();
        let empty = evidence.routes.iter().all(|routes| routes.total() == 0);
        evidence.routes_state = worst.map(|state| if empty { FeedState::Absent } else { state });

        // Each file says something of its own, while one good cache stands for all.
        let best_cache = caches().map(Source::state).min();
        evidence.rpki_state = files().map(Source::state).chain(best_cache).max();
        let usable = caches().filter(|cache| {
            cache.state() != FeedState::Absent || best_cache == Some(FeedState::Absent)
        });

        let awaited = |(address, router): (&IpAddr, &bmp::Router)| {
            !address.is_loopback() && router.last_heard.is_none()
        };
        let loaded = live.iter().all(|table| table.state != TableState::Missing)
            && !no_router
            && !self.bmp.routers.iter().any(awaited)
            && files().chain(of_kind(&["route-files"])).all(Source::has_delivered)
            && (best_cache.is_none() || caches().any(Source::has_delivered));
        Snapshot {
            evidence,
            rpki: files().chain(usable).flat_map(Source::data).cloned().collect(),
            loaded,
        }
    }

    pub(super) fn reports(&self) -> Vec<report::Source> {
        let mut reports: Vec<_> =
            self.sources.iter().map(|(id, source)| source.report(id)).collect();
        for (table, router) in self.stations() {
            let unfinished = || {
                (table.state != TableState::Whole)
                    .then(|| "its first dump has not ended yet".into())
            };
            let (oddity, serious) = (
                router.station.oddity().map(String::from),
                router.station.is_damaged() || table.routes == 0,
            );
            let mut report = self.live_report(&table, router.last_heard);
            report.problem = router
                .error
                .clone()
                .or(oddity.clone().filter(|_| serious))
                .or(report.problem)
                .or_else(unfinished);
            report.note = oddity.filter(|_| !serious);
            reports.push(report);
        }
        if let Some(&address) =
            self.bmp.routers.keys().next().filter(|_| self.stations().next().is_none())
        {
            let report = self.live_report(
                &LiveTable { kind: "bmp", address, state: TableState::Missing, routes: 0 },
                None,
            );
            reports
                .push(report::Source { problem: Some("no router has connected".into()), ..report });
        }
        reports
    }

    pub(super) fn live_report(
        &self,
        table: &LiveTable,
        last_heard: Option<Instant>,
    ) -> report::Source {
        let (whole, shrinking) = (table.state == TableState::Whole, self.shrinking(table));
        report::Source {
            kind: table.kind.into(),
            name: table.address.to_string(),
            state: if whole && shrinking.is_some() {
                "held back".into()
            } else {
                table.state.to_string()
            },
            entries: table.routes,
            age_seconds: last_heard.map(|heard| if whole { 0 } else { heard.elapsed().as_secs() }),
            problem: shrinking,
            note: None,
        }
    }
}
