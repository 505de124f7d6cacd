//! The thread that owns the data plane, and keeps it equal to the filters that it was given.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Context;
use savnet_codec::Afi;
use savnet_engine::report::{DataplaneStatus, Lists};
use savnet_rules::{Dataplane, DataplaneError, Edit, Filters, InterfaceName, Touched};
use tokio::sync::oneshot;

use super::bypass;
use super::counting::{Counting, Purpose, Source};
use super::installed::{FilterState, State};
use super::reverse_path::Check;
use crate::config::Backend;
use crate::report::Drops;

/// How often the rules are checked for outside changes, and a failed update is retried.
const PATROL: Duration = Duration::from_secs(1);
/// More than the core and all control clients can have waiting.
const QUEUE: usize = 64;

pub(super) type Reply<T> = oneshot::Sender<T>;

/// They are taken up in order, and carry only plain data.
#[derive(Debug)]
pub(super) enum Request {
    Edit(Vec<Edit>, Reply<()>),
    State(Reply<State>),
    Lists(Reply<Lists>),
    Drops(Reply<Result<Drops, DataplaneError>>),
    IsFlushed(Reply<bool>),
    /// `None` if no packet meets the interface's filter.
    ReversePathCheck(InterfaceName, Afi, Reply<Option<Check>>),
    /// Removes the rules, and keeps them out until `Resume`.
    Flush(Reply<Result<(), DataplaneError>>),
    Resume(Reply<()>),
}

#[derive(Debug)]
pub(super) struct Installer(mpsc::SyncSender<Request>);

#[derive(Debug)]
struct Installation {
    dataplane: Box<dyn Dataplane>,
    filters: Filters,
    status: DataplaneStatus,
    touched: Touched,
    /// Whether the data plane lags behind `filters`.
    behind: bool,
    /// False for the backend none.
    installs: bool,
    counting: Counting,
    next_count: Instant,
}

impl Installer {
    /// It changes nothing until the first [`edit`](Self::edit).
    pub(super) fn spawn(dataplane: Box<dyn Dataplane>, backend: Backend) -> anyhow::Result<Self> {
        let (requests, queue) = mpsc::sync_channel(QUEUE);
        let mut status = DataplaneStatus::default();
        status.backend = backend.to_string();
        let mut installation = Installation {
            dataplane,
            filters: Filters::new(),
            status,
            touched: Touched::new(),
            behind: false,
            installs: backend != Backend::None,
            counting: Counting::spawn()?,
            next_count: Instant::now(),
        };
        let work = move || {
            let (mut next_patrol, mut may_have_backlog) = (Instant::now() + PATROL, false);
            loop {
                let idle = next_patrol.saturating_duration_since(Instant::now());
                match queue.recv_timeout(if may_have_backlog { Duration::ZERO } else { idle }) {
                    Ok(request) => {
                        installation.answer(request);
                        may_have_backlog = true;
                    }
                    Err(RecvTimeoutError::Timeout) => {
                        may_have_backlog = installation.dataplane.catch_up();
                    }
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                if Instant::now() >= next_patrol {
                    installation.patrol();
                    may_have_backlog = true;
                    next_patrol = Instant::now() + PATROL;
                }
            }
        };
        std::thread::Builder::new()
            .name("dataplane".into())
            .spawn(work)
            .context("cannot start a thread")?;
        Ok(Self(requests))
    }

    /// If the thread has died or is swamped, the request is dropped and its reply fails.
    pub(super) fn send(&self, request: Request) {
        _ = self.0.try_send(request);
    }

    /// The result tells when the edits have been tried.
    pub(super) fn edit(&self, edits: Vec<Edit>) -> oneshot::Receiver<()> {
        let (reply, done) = oneshot::channel();
        self.send(Request::Edit(edits, reply));
        done
    }
}

impl Installation {
    /// A client that has left needs no reply, so a failure to send one is ignored.
    fn answer(&mut self, request: Request) {
        match request {
            Request::Edit(edits, reply) => {
                self.edit(edits);
                _ = reply.send(());
            }
            Request::State(reply) => self.count(Purpose::State(self.dataplane.shortfalls(), reply)),
            Request::ReversePathCheck(name, afi, reply) => _ = reply.send(self.check(name, afi)),
            Request::Lists(reply) => _ = reply.send(self.lists()),
            Request::Drops(reply) => {
                let samples = self.dataplane.samples();
                self.count(Purpose::Drops(samples, reply));
            }
            Request::IsFlushed(reply) => _ = reply.send(self.status.flushed),
            Request::Flush(reply) => _ = reply.send(self.flush()),
            Request::Resume(reply) => {
                self.resume();
                _ = reply.send(());
            }
        }
    }

    fn count(&mut self, purpose: Purpose) {
        if !matches!(purpose, Purpose::Drops(..)) {
            self.next_count = Instant::now() + bypass::pause(self.filters.len());
        }
        self.counting.send(self.status.clone(), Source::of(&mut *self.dataplane), purpose);
    }

    fn check(&self, name: InterfaceName, afi: Afi) -> Option<Check> {
        let filter = self.filters.get(&name).filter(|_| self.installs && !self.status.flushed)?;
        let limit = self.dataplane.urpf_limit(&filter.settings, afi);
        Some(Check { settings: filter.settings.clone(), limit })
    }

    fn lists(&self) -> Lists {
        let mut lists = Lists::from(&self.filters);
        for list in &mut lists.interfaces {
            list.enforced &= !self.status.flushed;
        }
        lists
    }

    fn edit(&mut self, edits: Vec<Edit>) {
        for edit in edits {
            let name = edit.interface();
            edit.apply(&mut self.filters, &mut self.touched);
            let summary = |filter| FilterState::new(name, filter, &*self.dataplane);
            self.counting.set_filter(name, self.filters.get(&name).map(summary));
        }
        self.behind = true;
        // After a failure the patrol retries, so that churn cannot turn it into a busy loop.
        if self.status.error.is_none() {
            self.install();
        }
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        self.dataplane.flush()?;
        (self.status.flushed, self.status.error) = (true, None);
        tracing::warn!("flushed: nothing is filtered until the next reload");
        Ok(())
    }

    fn resume(&mut self) {
        self.behind |= std::mem::take(&mut self.status.flushed);
        self.install();
    }

    fn patrol(&mut self) {
        match self.dataplane.was_disturbed() {
            Ok(false) => {}
            Ok(true) => self.note_disturbance(),
            Err(error) => tracing::warn!("{error}"),
        }
        self.install();
        if self.next_count <= Instant::now() {
            self.count(Purpose::Watch);
        }
    }

    fn note_disturbance(&mut self) {
        tracing::warn!("another program removed or changed our rules; restoring them");
        self.status.restores += 1;
        self.behind = true;
    }

    fn install(&mut self) {
        if !self.behind || self.status.flushed {
            return;
        }
        match self.dataplane.apply(&self.filters, &self.touched) {
            Ok(()) => {
                (self.behind, self.status.error) = (false, None);
                self.status.updates += 1;
                self.touched.clear();
            }
            // The update ran into the damage before the patrol did.
            Err(error)
                if error.kind() == std::io::ErrorKind::NotFound && self.status.error.is_none() =>
            {
                self.status.error = Some(error.to_string());
                self.note_disturbance();
                self.install();
            }
            Err(error) => {
                tracing::error!("{error}; the old rules stay, and we will try again");
                self.status.failures += 1;
                self.status.error = Some(error.to_string());
            }
        }
    }
}
