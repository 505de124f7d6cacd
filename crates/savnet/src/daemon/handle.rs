//! Answers a client's request, by asking the core and the installer.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use savnet_engine::report::{Peers, Spas, Status, Verdict};
use savnet_rules::InterfaceName;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::spawn_blocking;

use super::installed;
use super::installer::{Call, MAX_SILENCE, SILENT};
use super::kernel::Loaded;
use super::query::{Query, Reply};
use crate::config::Config;
use crate::control::Request;
use crate::installer::protocol::{self, Outcome, ReversePathCheck};
use crate::installer::sockets::SocketService;
use crate::report::Done;

const STOPPING: &str = "the daemon is stopping";

#[derive(Debug, Clone)]
pub(super) struct Handle {
    core: mpsc::Sender<Query>,
    /// The configuration file, locked during a reload.
    path: Arc<Mutex<PathBuf>>,
    sockets: SocketService,
}

/// Serializes on the blocking pool, since a large report would delay the workers' keepalives.
async fn json(report: impl Serialize + Send + 'static) -> anyhow::Result<Vec<u8>> {
    Ok(spawn_blocking(move || serde_json::to_vec(&report)).await??)
}

impl Handle {
    pub(super) fn new(path: PathBuf, sockets: SocketService) -> (Self, mpsc::Receiver<Query>) {
        let (core, queries) = mpsc::channel(16);
        (Self { core, path: Arc::new(path.into()), sockets }, queries)
    }

    async fn ask<T>(&self, query: impl FnOnce(Reply<T>) -> Query) -> anyhow::Result<T> {
        let (reply, answer) = oneshot::channel();
        self.core.send(query(reply)).await.ok().context(STOPPING)?;
        answer.await.context(STOPPING)
    }

    /// `T` must be the type of answer that the comment on the request names.
    async fn ask_installer<T: DeserializeOwned + Send + 'static>(
        &self,
        request: protocol::Request,
    ) -> anyhow::Result<T> {
        // To remove or restore the programs of thousands of links can take minutes.
        let may_take_long = matches!(request, protocol::Request::Flush | protocol::Request::Resume);
        let (call, answer) = Call::new(request);
        self.core.send(Query::Installer(call)).await.ok().context(STOPPING)?;
        if may_take_long {
            return answer.wait().await;
        }
        tokio::time::timeout(MAX_SILENCE, answer.wait()).await.ok().context(SILENT)?
    }

    /// As [`ask_installer`](Self::ask_installer), for a request that can fail.
    async fn try_installer<T: DeserializeOwned + Send + 'static>(
        &self,
        request: protocol::Request,
    ) -> anyhow::Result<T> {
        self.ask_installer::<Outcome<T>>(request).await?.map_err(anyhow::Error::msg)
    }

    async fn is_flushed(&self) -> anyhow::Result<bool> {
        self.ask_installer(protocol::Request::IsFlushed).await
    }

    /// The report that a request asks for, as JSON.
    pub(super) async fn answer(&self, request: Request) -> anyhow::Result<Vec<u8>> {
        match request {
            Request::Status => json(self.status().await?).await,
            Request::Peers => json(self.peers().await?).await,
            Request::Spa => {
                let selected = self.ask(Query::Spas).await?;
                json(spawn_blocking(|| Spas::from(selected)).await?).await
            }
            Request::Rules => {
                let filters = self.ask_installer(protocol::Request::Filters).await?;
                json(spawn_blocking(|| installed::lists(filters)).await?).await
            }
            Request::Drops => {
                let drops = self.try_installer(protocol::Request::Drops).await?;
                json(spawn_blocking(|| installed::drops(drops)).await?).await
            }
            Request::Routes { prefix } => {
                let inquiry = self.ask(|reply| Query::Routes(prefix, reply)).await?;
                json(spawn_blocking(|| inquiry.finish()).await?).await
            }
            Request::Explain { interface, address } => {
                json(self.explain(interface.parse()?, address).await?).await
            }
            Request::Reload => {
                self.reload().await?;
                json(Done::from("The configuration is in force.")).await
            }
            Request::Flush => json(self.flush().await?).await,
            Request::Accept => json(self.accept().await?).await,
        }
    }

    pub(super) async fn status(&self) -> anyhow::Result<Status> {
        let (mut status, inspection) = self.ask(Query::Status).await?;
        let state = self.ask_installer(protocol::Request::State).await?;
        let complete = move || {
            status.warnings.splice(..0, inspection.warnings());
            installed::add_to_status(state, &mut status);
            status.healthy = status.problems.is_empty();
            status
        };
        Ok(spawn_blocking(complete).await?)
    }

    async fn flush(&self) -> anyhow::Result<Done> {
        self.try_installer::<()>(protocol::Request::Flush).await?;
        Ok("The rules are removed, and stay removed until `savnet reload`.".into())
    }

    async fn accept(&self) -> anyhow::Result<Done> {
        let origins_before = self.ask(Query::Origins).await?;
        self.ask(Query::Accept).await??;
        let origins_after = self.ask(Query::Origins).await?;
        // The installer works in order, so any answer from it shows that the edits are in force.
        self.is_flushed().await?;

        let mut message = String::from("The changes that were held back are now in force.");
        let forgotten: Vec<_> =
            origins_before.difference(&origins_after).map(ToString::to_string).collect();
        if !forgotten.is_empty() {
            let routers = forgotten.join(", ");
            message += &format!(" No list waits for these routers any more: {routers}.");
        }
        Ok(Done { message })
    }

    pub(super) async fn peers(&self) -> anyhow::Result<Peers> {
        self.ask(Query::Peers).await
    }

    async fn explain(&self, interface: InterfaceName, address: IpAddr) -> anyhow::Result<Verdict> {
        let inquiry = self.ask(|reply| Query::Explain(interface, address, reply)).await??;
        let interface = inquiry.interface();
        let check: Option<ReversePathCheck> =
            self.ask_installer(protocol::Request::ReversePathCheck(interface)).await?;
        let finish = move || {
            let mut verdict = inquiry.finish();
            if let Some(check) = check
                && verdict.verdict == "permit"
            {
                check.amend(interface, address, &mut verdict);
            }
            verdict
        };
        let mut verdict = spawn_blocking(finish).await?;
        if self.is_flushed().await? {
            let reason = "the rules were flushed, so nothing is checked until the next reload";
            verdict.reasons.push(reason.into());
        }
        Ok(verdict)
    }

    pub(super) async fn reload(&self) -> anyhow::Result<()> {
        let path = self.path.lock().await;
        let file = path.clone();
        let sockets = self.sockets.clone();
        let loaded = spawn_blocking(move || Loaded::read(Config::load(&file)?, &sockets)).await?;
        self.ask(|reply| Query::Reload(loaded.map(Box::new), reply)).await??;
        self.ask_installer(protocol::Request::Resume).await
    }
}
