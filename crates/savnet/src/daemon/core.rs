//! The one owner of the SPA table, the rules and the safety stage.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Context;
use savnet_decision::{Selected, Speaker, TableState};
use savnet_feeds::kernel::Health;
use savnet_rules::{Filters, Inputs, LearnedSpa, Routes, Rules, Safety};
use tokio::sync::{mpsc, oneshot};

use super::analyst::Analyst;
use super::bgp::{self, Bgp, Listeners};
use super::feeds::{Feeds, Snapshot};
use super::handle::{Handle, Job};
use super::http::Http;
use super::installer::Installer;
use super::kernel;
use super::neighbor::Tables;
use super::reload::Loaded;
use crate::config::Config;

#[derive(Debug)]
pub(super) struct Core {
    pub(super) config: Config,
    pub(super) started: Instant,
    pub(super) tables: Tables,
    pub(super) rules: Rules,
    pub(super) safety: Safety,
    pub(super) bgp: Bgp,
    pub(super) feeds: Feeds,
    pub(super) http: Http,
    pub(super) analyst: Analyst,
    pub(super) kernel: kernel::Updates,
    pub(super) kernel_health: Health,
    pub(super) reload_error: Option<String>,
    /// Whether some dump was whole. After that, a partial one removes nothing.
    kernel_read: bool,
    installer: Installer,
    /// The edits that the installer is working on. Further ones add up in the safety stage.
    installing: Option<oneshot::Receiver<()>>,
    peer_events: bgp::Events,
    jobs: mpsc::Receiver<Job>,
}

/// Our own SPAs reach the rules directly.
pub(super) fn learned(selected: Selected) -> Option<LearnedSpa> {
    selected.from.map(|_| LearnedSpa { spa: selected.spa, blockable: selected.blockable })
}

impl Core {
    pub(super) fn start(
        loaded: Loaded,
        path: PathBuf,
        listeners: Listeners,
        mut feeds: Feeds,
        installer: Installer,
        history: Filters,
    ) -> anyhow::Result<(Self, Handle)> {
        let Loaded { config, rules, kernel, kernel_health } = loaded;
        let (handle, jobs) = Handle::new(path, installer.clone());
        let mut http = Http::new(handle.clone());
        http.listen(config.metrics_listen)?;
        let now = Instant::now();
        let speaker = Speaker::new(config.speaker.clone(), now);
        let mut tables = Tables { speaker, routes: Routes::default(), routes_changed: true };
        let (mut bgp, peer_events) = Bgp::new(listeners);
        bgp.set_peers(&config.peers, false, &mut tables, now)?;
        feeds.configure(&config);
        tracing::info!(router_id = %config.policy.router_id, backend = %config.backend, "savnet {} started", env!("CARGO_PKG_VERSION"));
        let mut core = Self {
            safety: Safety::new(config.safety, history, now),
            config,
            started: now,
            tables,
            rules,
            bgp,
            feeds,
            http,
            analyst: Analyst::default(),
            kernel,
            kernel_health,
            reload_error: None,
            kernel_read: false,
            installer,
            installing: None,
            peer_events,
            jobs,
        };
        core.log_warnings();
        core.propagate(now);
        // Even with no edit, for an earlier process may have left filters that we do not want.
        core.install(true);
        Ok((core, handle))
    }

    pub(super) async fn run(mut self) -> anyhow::Result<()> {
        let room = self.bgp.reports.room.clone();
        loop {
            let timeout = [
                self.bgp.poll_timeout(&self.tables),
                self.feeds.poll_timeout(),
                self.analyst.poll_timeout(),
                self.safety.poll_timeout(),
            ]
            .into_iter()
            .flatten()
            .min();
            tokio::select! {
                Some((key, events)) = self.peer_events.recv() => {
                    self.bgp.handle(key, events, &mut self.tables, Instant::now());
                }
                update = self.kernel.recv() => {
                    let (changes, health) = update.context("the thread that reads the kernel has died")?;
                    changes.into_iter().for_each(|change| change.apply(&mut self.rules));
                    self.kernel_health = health;
                }
                Some(done) = async { Some(self.installing.as_mut()?.await) } => {
                    done.context("the thread that writes the kernel has died")?;
                    self.installing = None;
                }
                () = self.feeds.receive() => self.analyst.outdated = true,
                lists = self.analyst.finished() => self.rules.handle_lists(lists?),
                Some(job) = self.jobs.recv() => job(&mut self),
                () = room.notified() => {}
                () = tokio::time::sleep_until(timeout.unwrap_or(self.started).into()), if timeout.is_some() => {
                    self.bgp.handle_timeout(&mut self.tables, Instant::now());
                    self.analyst.outdated |= self.feeds.handle_timeout(Instant::now());
                }
            }
            self.propagate(Instant::now());
            if self.installing.is_none() {
                self.install(false);
            }
        }
    }

    /// Passes every change downstream: rules to peers, peers to rules, rules to the safety stage.
    pub(super) fn propagate(&mut self, now: Instant) {
        for (prefix, advertisement) in self.rules.drain_advertisements() {
            match advertisement {
                Some(own) => self.tables.speaker.originate(own.spa, own.communities),
                None => self.tables.speaker.retract(prefix),
            }
        }
        if self.kernel_health.whole {
            self.kernel_read = true;
            self.tables.speaker.handle_local_table_whole();
        }
        self.bgp.transmit(&mut self.tables.speaker);
        for change in self.tables.speaker.drain_changes() {
            let (old, new) = (change.old.and_then(learned), change.new.and_then(learned));
            if old != new {
                new.into_iter().for_each(|spa| self.rules.handle_spa(spa, true));
                old.into_iter().for_each(|spa| self.rules.handle_spa(spa, false));
            }
        }
        self.analyst.outdated |= std::mem::take(&mut self.tables.routes_changed);
        if self.analyst.is_due(now) {
            let snapshot = self.snapshot(now);
            self.analyst.begin(&self.config.policy, snapshot, now);
        }
        let inputs = self.inputs();
        self.safety.step(&mut self.rules, inputs, now);
    }

    pub(super) fn snapshot(&mut self, now: Instant) -> Snapshot {
        let routes = &self.tables.routes;
        self.feeds.snapshot(
            self.bgp.neighbors.values().filter_map(|neighbor| neighbor.live_table(routes)),
            routes,
            now,
        )
    }

    pub(super) fn inputs(&self) -> Inputs {
        let tables = || self.tables.speaker.tables().map(|(_, state)| state);
        let mut inputs = Inputs::default();
        inputs.loaded = self.kernel_read
            && self.analyst.loaded
            && tables().all(|state| state != TableState::Missing);
        inputs.kernel_read = self.kernel_read;
        inputs.spa_tables_lacking = tables().filter(|&state| state != TableState::Whole).count();
        inputs.spas_expired = tables().any(|state| state == TableState::Expired);
        inputs
    }

    fn install(&mut self, even_if_empty: bool) {
        let edits = self.safety.take_edits();
        if even_if_empty || !edits.is_empty() {
            self.installing = Some(self.installer.run(|installation| installation.edit(edits)));
        }
    }

    /// Queues all that is pending now, so that a job queued after this sees it installed.
    pub(super) fn install_now(&mut self) {
        self.propagate(Instant::now());
        self.install(false);
    }

    pub(super) fn log_warnings(&self) {
        for warning in crate::host::warnings(&self.config, &self.rules) {
            tracing::warn!("{warning}");
        }
    }
}
