//! Runs the inter-domain methods beside the core, one analysis at a time.

use std::future::pending;
use std::time::Instant;

use anyhow::Context;
use savnet_rules::{Analysis, Lists, Policy};
use tokio::task::JoinHandle;

use super::feeds::Snapshot;

#[derive(Debug)]
struct Running {
    task: JoinHandle<Lists>,
    started: Instant,
    loaded: bool,
}

#[derive(Debug, Default)]
pub(super) struct Analyst {
    /// Whether the inputs have changed since the last analysis began.
    pub(super) outdated: bool,
    /// Whether the last analysis that ended saw every source's full table.
    pub(super) loaded: bool,
    /// How many have begun, and the number of the last that ended.
    pub(super) begun: u64,
    pub(super) ended: u64,
    running: Option<Running>,
    rests_until: Option<Instant>,
}

impl Analyst {
    pub(super) fn is_due(&mut self, now: Instant) -> bool {
        self.rests_until.take_if(|until| *until <= now);
        self.outdated && self.running.is_none() && self.rests_until.is_none()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.rests_until.filter(|_| self.outdated)
    }

    /// Drops any analysis that is under way, and has the next one begin at once.
    pub(super) fn restart(&mut self) {
        (self.outdated, self.running, self.rests_until) = (true, None, None);
    }

    pub(super) fn begin(&mut self, policy: &Policy, snapshot: Snapshot, now: Instant) {
        (self.outdated, self.begun) = (false, self.begun + 1);
        if !policy.needs_analysis() {
            (self.loaded, self.ended) = (true, self.begun);
            return;
        }
        let (policy, loaded) = (policy.clone(), snapshot.loaded);
        let task = tokio::task::spawn_blocking(move || {
            Analysis::new(&policy, &snapshot.into_evidence()).lists()
        });
        self.running = Some(Running { task, started: now, loaded });
    }

    /// Waits for the analysis that is under way, or for ever. Safe to cancel.
    pub(super) async fn finished(&mut self) -> anyhow::Result<Lists> {
        let Some(running) = &mut self.running else { return pending().await };
        let lists =
            (&mut running.task).await.context("the analysis of routes and RPKI data failed")?;
        // Under constant churn, analyses take a third of one core.
        self.rests_until = Some(Instant::now() + running.started.elapsed() * 2);
        (self.loaded, self.ended, self.running) = (running.loaded, self.begun, None);
        Ok(lists)
    }
}
