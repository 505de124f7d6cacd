//! Decides when the inter-domain methods run. They are slow, so the driver runs them elsewhere.

use std::time::Instant;

use savnet_rules::{Analysis, Lists, Policy};

use crate::feeds::Snapshot;

/// One run of the inter-domain methods, on a copy of the feeds.
#[derive(Debug)]
pub struct AnalysisJob {
    serial: u64,
    policy: Policy,
    snapshot: Snapshot,
}

#[derive(Debug)]
pub struct AnalysisResult {
    serial: u64,
    loaded: bool,
    lists: Lists,
}

impl AnalysisJob {
    pub fn run(self) -> AnalysisResult {
        let loaded = self.snapshot.loaded;
        let lists = Analysis::new(&self.policy, &self.snapshot.into_evidence()).lists();
        AnalysisResult { serial: self.serial, loaded, lists }
    }
}

#[derive(Debug, Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    Running {
        since: Instant,
    },
    Resting {
        until: Instant,
    },
}

/// Analyses are numbered from 1, and one runs at a time.
#[derive(Debug, Default)]
pub(crate) struct Analyst {
    state: State,
    /// Whether the inputs have changed since the last analysis began.
    outdated: bool,
    /// Whether the last analysis that ended saw every source's full table.
    loaded: bool,
    begun: u64,
    ended: u64,
}

impl Analyst {
    pub(crate) fn handle_input_changed(&mut self) {
        self.outdated = true;
    }

    /// Disowns any analysis that is under way. The next begins at once, and this is its number.
    pub(crate) fn restart(&mut self) -> u64 {
        self.outdated = true;
        self.state = State::Idle;
        self.begun + 1
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.outdated
            && match self.state {
                State::Idle => true,
                State::Running { .. } => false,
                State::Resting { until } => until <= now,
            }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Resting { until } if self.outdated => Some(until),
            _ => None,
        }
    }

    /// Under a policy that needs no analysis, this one ends at once and there is no job.
    pub(crate) fn begin(
        &mut self,
        policy: &Policy,
        snapshot: Snapshot,
        now: Instant,
    ) -> Option<AnalysisJob> {
        self.outdated = false;
        self.begun += 1;
        if !policy.needs_analysis() {
            self.loaded = true;
            self.ended = self.begun;
            return None;
        }
        self.state = State::Running { since: now };
        Some(AnalysisJob { serial: self.begun, policy: policy.clone(), snapshot })
    }

    /// Returns the lists, unless their analysis was disowned.
    pub(crate) fn finish(&mut self, result: AnalysisResult, now: Instant) -> Option<Lists> {
        let State::Running { since } = self.state else { return None };
        if result.serial != self.begun {
            return None;
        }
        // Under constant churn, analyses take a third of one core.
        self.state = State::Resting { until: now + (now - since) * 2 };
        self.loaded = result.loaded;
        self.ended = self.begun;
        Some(result.lists)
    }

    pub(crate) fn has_ended(&self, serial: u64) -> bool {
        self.ended >= serial
    }

    pub(crate) fn saw_every_source(&self) -> bool {
        self.loaded
    }
}
