//! The lists from the configuration and its files alone: no daemon, no privilege, no kernel state.

use std::net::IpAddr;
use std::path::Path;
use std::time::SystemTime;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use savnet_feeds::routes::RouteFiles;
use savnet_feeds::rpki::{self, Export, Slurm};
use savnet_feeds::{FileError, Progress};
use savnet_rules::{
    Analysis, Evidence, Extent, FeedState, InterfaceName, Link, Routes, Rpki, Rules,
};

use crate::config::{Config, FeedsConfig};
use crate::report::{self, FileRead, Lists, Plan, Verdict};

/// What the files say.
#[derive(Debug)]
pub(super) struct Offline {
    evidence: Evidence,
    files: Vec<FileRead>,
    pub(super) warnings: Vec<String>,
}

fn file_read(path: &Path, kind: &str, records: usize) -> FileRead {
    FileRead { path: path.display().to_string(), kind: kind.into(), records }
}

fn read_routes(
    feeds: &FeedsConfig,
    progress: Progress<'_>,
) -> Result<(Routes, Vec<FileRead>), FileError> {
    let mut tables = RouteFiles::default();
    let read = feeds
        .route_files
        .iter()
        .map(|path| Ok(file_read(path, "routes", tables.read_file(path, progress)?)));
    let files = read.collect::<Result<_, _>>()?;
    Ok((tables.into_routes(), files))
}

impl Offline {
    /// Shows a progress bar if standard error is a terminal.
    pub(super) fn read(config: &Config) -> anyhow::Result<Self> {
        let feeds = &config.feeds;
        let paths = feeds.route_files.iter().chain(&feeds.rpki_files).chain(&feeds.slurm_files);
        let bar = ProgressBar::new(
            paths.filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum(),
        );
        let bar = bar
            .with_style(ProgressStyle::with_template("Reading {wide_bar} {bytes}/{total_bytes}")?);
        let bar = bar.with_finish(ProgressFinish::AndClear);
        let progress = |bytes| bar.inc(bytes);

        let mut offline =
            Self { evidence: Evidence::default(), files: Vec::new(), warnings: Vec::new() };
        let (routes, rpki) = std::thread::scope(|scope| {
            let routes = scope.spawn(|| read_routes(feeds, &progress));
            let rpki = offline.read_rpki(feeds, &progress);
            (routes.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), rpki)
        });
        let ((routes, files), rpki) = (routes?, rpki?);
        offline.files.splice(..0, files);

        let state = |entries| if entries == 0 { FeedState::Absent } else { FeedState::Whole };
        offline.evidence.routes_state = config.has_route_feed().then(|| state(routes.total()));
        offline.evidence.rpki_state = feeds.has_rpki().then(|| state(rpki.entries()));
        (offline.evidence.routes, offline.evidence.rpki) = (vec![routes], rpki.into());
        Ok(offline)
    }

    fn read_rpki(
        &mut self,
        feeds: &FeedsConfig,
        progress: Progress<'_>,
    ) -> Result<Rpki, FileError> {
        let (mut sets, mut slurms) = (Vec::new(), Vec::new());
        for path in &feeds.rpki_files {
            let Export { rpki, built, expires, warning, .. } = Export::read_file(path, progress)?;
            let old = expires.filter(|&expires| expires < SystemTime::now()).map(|expired| {
                let (what, when) = built.map_or(("expired", expired), |built| ("was made", built));
                format!(
                    "its data is old: it {what} at {}, and a daemon would only count with it",
                    humantime::format_rfc3339_seconds(when)
                )
            });
            let empty = (rpki.entries() == 0).then(|| "it has no records".into());
            self.warnings.extend(
                [warning, old, empty]
                    .into_iter()
                    .flatten()
                    .map(|words| format!("{}: {words}", path.display())),
            );
            self.files.push(file_read(path, "rpki", rpki.entries()));
            sets.push(rpki);
        }
        for path in &feeds.slurm_files {
            slurms.push(Slurm::read_file(path, progress)?);
            self.files.extend(slurms.last().map(|slurm| file_read(path, "slurm", slurm.entries())));
        }
        Ok(match sets.pop_if(|_| feeds.rpki_files.len() == 1 && slurms.is_empty()) {
            Some(only) => only,
            None => rpki::merge(&sets, &slurms.iter().collect::<Vec<_>>()),
        })
    }

    /// The daemon's rules, had it only these files, and an interface of each of these names.
    fn rules(
        config: &Config,
        analysis: &Analysis<'_>,
        names: impl Iterator<Item = InterfaceName>,
    ) -> Rules {
        let mut rules = Rules::new(config.policy.clone());
        names.for_each(|name| rules.handle_link(name, Some(Link::default())));
        rules.handle_lists(analysis.lists());
        rules
    }

    /// A pattern is listed as it is written. With `summarize`, the result has all that `plan` shows.
    pub(super) fn plan(mut self, config: &Config, summarize: bool) -> Plan {
        let (policy, analysis) = (&config.policy, Analysis::new(&config.policy, &self.evidence));
        let rules =
            Self::rules(config, &analysis, policy.interfaces.iter().map(|entry| entry.name.text()));
        let mut lists = Lists::from(&rules.filters());
        let live = config.feeds.bmp_listen.is_some()
            || !config.feeds.rtr.is_empty()
            || !config.peers.is_empty();
        self.warnings.extend(
            live.then(|| "what peers, BMP routers and RPKI caches would add is left out".into()),
        );
        for list in lists.interfaces.iter().filter(|list| !list.enforced) {
            self.warnings.push(format!(
                "{} would only count: its method lacks routes from its neighbour, or RPKI data",
                list.name
            ));
        }

        let externals =
            || rules.interfaces().map(|(_, entry, _)| entry.external().filter(|_| summarize));
        let mut summaries = analysis.summaries(externals().flatten()).into_iter();
        for (list, external) in lists.interfaces.iter_mut().zip(externals()) {
            let Some((external, summary)) =
                external.and_then(|external| Some((external, summaries.next()?)))
            else {
                continue;
            };
            let extent = |Extent { prefixes, ipv4_addresses, ipv6_slash_48s, .. }| report::Extent {
                prefixes,
                ipv4_addresses,
                ipv6_slash_48s,
            };
            list.summary = Some(report::Summary {
                method: external.method.to_string(),
                prefixes_before_aggregation: external
                    .method
                    .uses_routes()
                    .then_some(summary.prefixes_before_aggregation),
                spared_by_guards: summary.spared.map(|spared| spared.map(extent)),
                cone_ases: summary.cone_ases,
                cone_ases_with_roas: summary.cone_ases_with_roas,
                cone_ases_with_aspas: summary.cone_ases_with_aspas,
                announced: summary.announced,
                announced_with_roas: summary.announced_with_roas,
            });
        }
        let provider_cone = analysis.provider_cone().into_iter().map(|asn| asn.0).collect();
        Plan { lists, provider_cone, files: self.files, warnings: self.warnings }
    }

    pub(super) fn explain(
        &self,
        config: &Config,
        interface: InterfaceName,
        address: IpAddr,
    ) -> anyhow::Result<Verdict> {
        let analysis = Analysis::new(&config.policy, &self.evidence);
        let rules = Self::rules(config, &analysis, [interface].into_iter());
        let mut explanation = rules
            .explain(interface, address, &[])
            .with_context(|| super::not_filtered(interface))?;
        explanation.reasons.splice(..0, analysis.explain(interface, address));
        Ok(explanation.into())
    }
}
