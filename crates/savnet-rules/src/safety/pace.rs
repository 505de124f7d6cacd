//! When one family of one list may tighten.

use std::time::{Duration, Instant};

use super::Hold;

/// | State | Becomes | When |
/// |---|---|---|
/// | Any | `Held` | An input is incomplete |
/// | `Held` | `Settling` | All inputs are complete |
/// | `Settling` | `Running` | The delay has passed |
/// | Any | `Running` | The operator accepts |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Nothing is tightened.
    Held(Hold),
    /// The inputs became complete at this time. Late ones get one delay to follow.
    Settling(Instant),
    Running,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Pace {
    pub(super) phase: Phase,
    /// Whether the family permits everything, because the other one is enforced before it.
    pub(super) open: bool,
    /// Since when a sudden growth has been held back.
    suspect_since: Option<Instant>,
    /// What began to wait by this time is the operator's wish, however large.
    growth_expected: Option<Instant>,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Held(Hold::Startup),
            open: false,
            suspect_since: None,
            growth_expected: Some(now),
        }
    }

    /// `enforced` is whether the interface's action applies.
    pub(super) fn hold(&self, enforced: bool) -> Option<Hold> {
        match self.phase {
            Phase::Held(hold) => Some(hold),
            _ if self.suspect_since.is_some() => Some(Hold::SuddenGrowth),
            _ if self.open || !enforced => Some(Hold::NewList),
            Phase::Settling(_) | Phase::Running => None,
        }
    }

    /// `hold` is why the inputs are incomplete, if they are.
    pub(super) fn advance(&mut self, hold: Option<Hold>, delay: Duration, now: Instant) {
        let complete_since = match (hold, self.phase) {
            (Some(hold), _) => return self.phase = Phase::Held(hold),
            (None, Phase::Running) => return,
            (None, Phase::Held(_)) => now,
            (None, Phase::Settling(since)) => since,
        };
        self.phase = if now < complete_since + delay {
            Phase::Settling(complete_since)
        } else {
            Phase::Running
        };
    }

    /// Whether a sudden growth must go on waiting. The first call starts its wait.
    pub(super) fn holds_back_growth(&mut self, hold_back: Duration, now: Instant) -> bool {
        self.growth_expected.is_none() && now < *self.suspect_since.get_or_insert(now) + hold_back
    }

    /// All that had begun to wait by `cutoff` is now denied.
    pub(super) fn handle_released(&mut self, cutoff: Instant) {
        self.growth_expected.take_if(|since| *since <= cutoff);
        self.suspect_since = None;
        self.open = false;
    }

    /// A new configuration may add any amount to a blocklist, but does not end a hold.
    pub(super) fn expect_growth(&mut self, now: Instant) {
        if self.suspect_since.is_none() {
            self.growth_expected = Some(now);
        }
    }

    /// `oldest` is when the longest wait of an address began.
    pub(super) fn deadline(
        &self,
        oldest: Option<Instant>,
        delay: Duration,
        hold_back: Duration,
    ) -> Option<Instant> {
        let waiting = oldest.into_iter().chain(self.growth_expected).min();
        match (self.phase, self.suspect_since) {
            (Phase::Held(_), _) => None,
            (Phase::Settling(since), _) => Some(since + delay),
            (Phase::Running, Some(since)) => Some(since + hold_back),
            (Phase::Running, None) => waiting.map(|since| since + delay),
        }
    }
}
