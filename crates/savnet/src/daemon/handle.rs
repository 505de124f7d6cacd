//! How the control socket and the signals reach the core and the installer.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use savnet_rules::{Analysis, InterfaceName};
use serde::Serialize;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::spawn_blocking;

use super::core::{Core, learned};
use super::installer::{Installation, Installer};
use super::reload::Loaded;
use crate::config::Config;
use crate::control::Request;
use crate::report::{Done, Lists, Peers, Spas, Status, Verdict};

pub(super) type Job = Box<dyn FnOnce(&mut Core) + Send>;

const STOPPING: &str = "the daemon is stopping";

#[derive(Debug, Clone)]
pub(crate) struct Handle {
    core: mpsc::Sender<Job>,
    installer: Installer,
    /// The configuration file, locked during a reload.
    path: Arc<Mutex<PathBuf>>,
}

/// A large report takes a while, which the workers that keep the sessions alive do not have.
async fn json<T: Serialize>(
    report: impl FnOnce() -> T + Send + 'static,
) -> anyhow::Result<Vec<u8>> {
    Ok(spawn_blocking(move || serde_json::to_vec(&report())).await??)
}

impl Handle {
    pub(super) fn new(path: PathBuf, installer: Installer) -> (Self, mpsc::Receiver<Job>) {
        let (core, jobs) = mpsc::channel(16);
        (Self { core, installer, path: Arc::new(path.into()) }, jobs)
    }

    async fn in_core<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, result) = oneshot::channel();
        self.core
            .send(Box::new(move |core| _ = reply.send(job(core))))
            .await
            .ok()
            .context(STOPPING)?;
        result.await.context(STOPPING)
    }

    async fn in_installer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Installation) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        // Behind all that the core has decided. Each client waits here, which bounds the queue.
        let installer = self.installer.clone();
        let queue = move |core: &mut Core| {
            core.install_now();
            installer.run(job)
        };
        self.in_core(queue).await?.await.context(STOPPING)
    }

    /// The report that a request asks for, as JSON.
    pub(crate) async fn answer(&self, request: Request) -> anyhow::Result<Vec<u8>> {
        let done = |message: &'static str| json(move || Done::from(message));
        match request {
            Request::Status => self.status().await.map(|status| json(|| status))?.await,
            Request::Peers => self.peers().await.map(|peers| json(|| peers))?.await,
            Request::Spa => {
                let mut selected: Vec<_> =
                    self.in_core(|core| core.tables.speaker.selected().collect()).await?;
                json(move || {
                    selected.sort_unstable_by_key(|selected| {
                        (selected.spa.key.prefix, selected.spa.key.origin)
                    });
                    Spas { spas: selected.into_iter().map(Into::into).collect() }
                })
                .await
            }
            Request::Rules => {
                let (mut lists, flushed) =
                    self.in_installer(|it| (Lists::from(&it.filters), it.status.flushed)).await?;
                lists.interfaces.iter_mut().for_each(|list| list.enforced &= !flushed);
                json(|| lists).await
            }
            Request::Drops => {
                self.in_installer(Installation::drops).await?.map(|drops| json(|| drops))?.await
            }
            Request::Explain { interface, address } => {
                self.explain(interface.parse()?, address)
                    .await
                    .map(|verdict| json(|| verdict))?
                    .await
            }
            Request::Reload => {
                self.reload().await?;
                done("The configuration is in force.").await
            }
            Request::Flush => {
                self.in_installer(Installation::flush).await??;
                done("The rules are removed, and stay out until `savnet reload`.").await
            }
            Request::Accept => {
                self.accept().await?;
                done("What was held back is now in force.").await
            }
        }
    }

    pub(crate) async fn status(&self) -> anyhow::Result<Status> {
        let status = self.in_core(|core| core.status()).await?;
        self.in_installer(|installation| installation.complete(status)).await
    }

    pub(crate) async fn peers(&self) -> anyhow::Result<Peers> {
        self.in_core(|core| core.peers()).await
    }

    async fn explain(&self, interface: InterfaceName, address: IpAddr) -> anyhow::Result<Verdict> {
        let explain = move |core: &mut Core| {
            let covering = core
                .tables
                .speaker
                .selected()
                .filter(|selected| selected.spa.key.prefix.contains(&address));
            let spas: Vec<_> = covering.filter_map(learned).collect();
            let mut explanation = core.rules.explain(interface, address, &spas)?;
            core.safety.amend(interface, address, &mut explanation);
            Some((explanation, core.config.policy.clone(), core.snapshot(Instant::now())))
        };
        let (mut explanation, policy, snapshot) = self
            .in_core(explain)
            .await?
            .with_context(|| crate::commands::not_filtered(interface))?;
        let chain =
            move || Analysis::new(&policy, &snapshot.into_evidence()).explain(interface, address);
        explanation.reasons.splice(..0, spawn_blocking(chain).await?);
        if self.in_installer(|installation| installation.status.flushed).await? {
            explanation
                .reasons
                .push("the rules were flushed, so nothing is checked until the next reload".into());
        }
        Ok(explanation.into())
    }

    async fn accept(&self) -> anyhow::Result<()> {
        tracing::warn!("the operator accepted what was held back");
        self.in_core(|core| {
            core.feeds.accept();
            core.analyst.restart();
        })
        .await?;
        self.analysed().await?;
        let accept = |core: &mut Core| {
            let inputs = core.inputs();
            core.safety.accept(&mut core.rules, inputs, Instant::now());
        };
        self.in_core(accept).await?;
        self.in_installer(|_| ()).await
    }

    /// Waits until the lists reflect the feeds as they are now.
    async fn analysed(&self) -> anyhow::Result<()> {
        let wanted =
            self.in_core(|core| core.analyst.begun + u64::from(core.analyst.outdated)).await?;
        while self.in_core(|core| core.analyst.ended).await? < wanted {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    pub(super) async fn reload(&self) -> anyhow::Result<()> {
        let path = self.path.lock().await;
        let file = path.clone();
        let loaded = spawn_blocking(move || Loaded::read(Config::load(&file)?)).await?;
        let take_up = |core: &mut Core| {
            let outcome = loaded.and_then(|loaded| core.reconfigure(loaded));
            core.reload_error =
                outcome.as_ref().err().map(|error| format!("{error:#}").replace("\n   ", ":"));
            match &core.reload_error {
                None => tracing::info!("reloaded the configuration"),
                Some(error) => tracing::error!("the running configuration stays in force: {error}"),
            }
            outcome.context("the running configuration stays in force")
        };
        self.in_core(take_up).await??;
        self.analysed().await?;
        self.in_installer(Installation::resume).await
    }
}
