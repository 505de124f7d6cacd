//! Drives the engine with the configuration and its files alone: no daemon, no privilege, and no
//! kernel state.

use std::net::IpAddr;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ipnet::IpNet;
use savnet_engine::report::{FeedRoutes, FileRead, Plan, Verdict};
use savnet_engine::{Delivery, Engine, Event, Inheritance, Setup, SourceId};
use savnet_feeds::kernel::{Change, Health};
use savnet_feeds::{FileError, Progress};
use savnet_rules::{InterfaceName, Link};

use crate::config::Config;
use crate::files;

/// An engine that has been given the files.
#[derive(Debug)]
pub(super) struct Offline {
    engine: Engine,
    files: Vec<FileRead>,
}

/// What was read from the files of one source.
struct SourceRead<'a> {
    source: &'a SourceId,
    delivery: Delivery,
    files: Vec<FileRead>,
}

fn read_each<'a>(
    sources: &[&'a SourceId],
    progress: Progress<'_>,
) -> Result<Vec<SourceRead<'a>>, FileError> {
    let mut all = Vec::new();
    for &source in sources {
        let (delivery, files) = files::read(source, progress)?;
        all.push(SourceRead { source, delivery, files });
    }
    Ok(all)
}

/// Shows a progress bar if standard error is a terminal.
fn read_all(sources: &[SourceId]) -> anyhow::Result<Vec<SourceRead<'_>>> {
    let paths = sources.iter().flat_map(SourceId::paths);
    let size = paths.filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    let bar = ProgressBar::new(size)
        .with_style(ProgressStyle::with_template("Reading {wide_bar} {bytes}/{total_bytes}")?)
        .with_finish(ProgressFinish::AndClear);
    let progress = |bytes| bar.inc(bytes);

    // The routes and the RPKI data each take about as long, so they are read side by side.
    let with_files = sources.iter().filter(|source| !source.paths().is_empty());
    let (routes, rpki): (Vec<_>, Vec<_>) =
        with_files.partition(|source| matches!(source, SourceId::RouteFiles(_)));
    let (routes, rpki) = std::thread::scope(|scope| {
        let routes = scope.spawn(|| read_each(&routes, &progress));
        let rpki = read_each(&rpki, &progress);
        (routes.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), rpki)
    });
    Ok(routes?.into_iter().chain(rpki?).collect())
}

impl Offline {
    /// Reads the files, and pretends that a link exists for each `[[interface]]`. The link of a pattern
    /// has the pattern as its name.
    pub(super) fn read(config: &Config) -> anyhow::Result<Self> {
        let now = Instant::now();
        let engine = Engine::new(Setup::new(config.engine.clone()), Inheritance::default(), now);
        let mut offline = Self { engine, files: Vec::new() };
        offline.add_links(config.engine.policy.interfaces.iter().map(|entry| entry.name.text()));
        for SourceRead { source, delivery, files } in read_all(&config.engine.sources)? {
            offline.engine.handle(Event::Source(source.clone(), Ok(delivery)), now);
            offline.files.extend(files);
        }
        Ok(offline)
    }

    fn add_links(&mut self, names: impl IntoIterator<Item = InterfaceName>) {
        let links = names.into_iter().map(|name| Change::Link(name, Some(Link::default())));
        let mut health = Health::default();
        health.whole = true;
        self.engine.handle(Event::Kernel(links.collect(), health), Instant::now());
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        self.engine.file_warnings(Instant::now())
    }

    pub(super) fn lists(self) -> Plan {
        self.engine.into_lists(Instant::now())
    }

    pub(super) fn plan(self) -> Plan {
        let mut plan = self.engine.into_plan(Instant::now());
        plan.files = self.files;
        plan
    }

    pub(super) fn routes(self, prefix: Option<IpNet>) -> FeedRoutes {
        self.engine.into_routes(prefix)
    }

    pub(super) fn explain(
        mut self,
        interface: InterfaceName,
        address: IpAddr,
    ) -> anyhow::Result<Verdict> {
        self.add_links([interface]);
        Ok(self.engine.into_verdict(interface, address)?)
    }
}
