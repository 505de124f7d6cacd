//! The thread that owns the data plane, and keeps it equal to the filters that it was given.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Context;
use savnet_rules::{Dataplane, DataplaneError, Edit, Filters, Touched};
use tokio::sync::oneshot;

use crate::config::Backend;
use crate::report::DataplaneStatus;

/// How often the rules are checked for outside changes, and a failed update is retried.
const PATROL: Duration = Duration::from_secs(1);
/// More than the core and all control clients can have waiting.
const QUEUE: usize = 64;

type Job = Box<dyn FnOnce(&mut Installation) + Send>;

#[derive(Debug, Clone)]
pub(super) struct Installer(mpsc::SyncSender<Job>);

#[derive(Debug)]
pub(super) struct Installation {
    pub(super) dataplane: Box<dyn Dataplane>,
    pub(super) filters: Filters,
    pub(super) status: DataplaneStatus,
    touched: Touched,
    /// Whether the data plane lags behind `filters`.
    behind: bool,
}

impl Installer {
    /// It changes nothing until the first [`Installation::edit`].
    pub(super) fn spawn(dataplane: Box<dyn Dataplane>, backend: Backend) -> anyhow::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel::<Job>(QUEUE);
        let status = DataplaneStatus { backend: backend.to_string(), ..DataplaneStatus::default() };
        let mut installation = Installation {
            dataplane,
            filters: Filters::new(),
            status,
            touched: Touched::new(),
            behind: false,
        };
        let work = move || {
            let mut next_patrol = Instant::now() + PATROL;
            loop {
                match queue.recv_timeout(next_patrol.saturating_duration_since(Instant::now())) {
                    Ok(job) => job(&mut installation),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                if Instant::now() >= next_patrol {
                    installation.patrol();
                    next_patrol = Instant::now() + PATROL;
                }
            }
        };
        std::thread::Builder::new()
            .name("dataplane".into())
            .spawn(work)
            .context("cannot start a thread")?;
        Ok(Self(jobs))
    }

    /// Queues a job. If the thread has died or is swamped, the result is an error.
    pub(super) fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Installation) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, result) = oneshot::channel();
        _ = self.0.try_send(Box::new(move |installation| _ = reply.send(job(installation))));
        result
    }
}

impl Installation {
    pub(super) fn edit(&mut self, edits: Vec<Edit>) {
        edits.into_iter().for_each(|edit| edit.apply(&mut self.filters, &mut self.touched));
        self.behind = true;
        // After a failure the patrol retries, so that churn cannot turn it into a busy loop.
        if self.status.error.is_none() {
            self.install();
        }
    }

    /// Removes the rules, and keeps them out until [`resume`](Self::resume).
    pub(super) fn flush(&mut self) -> Result<(), DataplaneError> {
        self.dataplane.flush()?;
        (self.status.flushed, self.status.error) = (true, None);
        tracing::warn!("flushed: nothing is filtered until the next reload");
        Ok(())
    }

    pub(super) fn resume(&mut self) {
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
