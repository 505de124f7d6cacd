//! Decides when the inter-domain methods run. They are slow, so the driver runs them elsewhere.

use std::time::Instant;

use savnet_rules::{Analysis, Lists, Policy};

use crate::feeds::{Findings, Snapshot, Suspects};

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
    awaited: [bool; 2],
    lists: Lists,
    findings: Findings,
    suspects: Suspects,
}

impl AnalysisJob {
    pub fn run(self) -> AnalysisResult {
        let mut lists = Analysis::new(&self.policy, &self.snapshot.evidence()).lists();
        let (findings, suspects) = self.snapshot.review(&self.policy);
        for prefix in findings.gaps.iter().filter_map(|gap| gap.customer_prefix(&self.policy)) {
            lists.exempt_from_set_c(prefix);
        }
        let awaited = self.snapshot.awaited;
        AnalysisResult { serial: self.serial, awaited, lists, findings, suspects }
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
    /// By AFI: whether the last analysis that ended had some data from every source.
    loaded: [bool; 2],
    pub(crate) suspects: Suspects,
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
            _ => self.suspects.next_check,
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.suspects.next_check.take_if(|at| *at <= now).is_some() {
            self.outdated = true;
        }
    }

    /// Under a policy that needs no analysis, this one ends at once and there is no job.
    pub(crate) fn begin(
        &mut self,
        policy: &Policy,
        snapshot: impl FnOnce(&Suspects) -> Snapshot,
        now: Instant,
    ) -> Option<AnalysisJob> {
        self.outdated = false;
        self.begun += 1;
        if !policy.needs_analysis() {
            self.loaded = [true; 2];
            self.suspects = Suspects::default();
            self.ended = self.begun;
            return None;
        }
        self.state = State::Running { since: now };
        let snapshot = snapshot(&self.suspects);
        Some(AnalysisJob { serial: self.begun, policy: policy.clone(), snapshot })
    }

    /// Returns the lists and what they may lack, unless their analysis was disowned.
    pub(crate) fn finish(
        &mut self,
        result: AnalysisResult,
        now: Instant,
    ) -> Option<(Lists, Findings)> {
        let State::Running { since } = self.state else { return None };
        if result.serial != self.begun {
            return None;
        }
        // Under constant churn, analyses take a third of one core.
        self.state = State::Resting { until: now + (now - since) * 2 };
        self.loaded = result.awaited.map(|awaited| !awaited);
        self.suspects = result.suspects;
        self.ended = self.begun;
        Some((result.lists, result.findings))
    }

    pub(crate) fn has_ended(&self, serial: u64) -> bool {
        self.ended >= serial
    }

    /// By AFI.
    pub(crate) fn awaits_feeds(&self) -> [bool; 2] {
        self.loaded.map(|loaded| !loaded)
    }
}
