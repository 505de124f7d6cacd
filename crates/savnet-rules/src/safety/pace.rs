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

/// What a sudden growth of a blocklist would mean now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Growth {
    /// What began to wait by this time is the operator's wish, however large.
    Expected(Instant),
    /// It would be held back.
    Watched,
    /// One was seen during another hold, or by an earlier process. Its own wait has yet to begin.
    Suspected,
    /// It has been held back since this time.
    HeldBack(Instant),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Pace {
    pub(super) phase: Phase,
    /// Whether the family permits everything, because the other one is enforced before it.
    pub(super) open: bool,
    growth: Growth,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self { phase: Phase::Held(Hold::Startup), open: false, growth: Growth::Expected(now) }
    }

    /// `enforced` is whether the interface's action applies.
    pub(super) fn hold(&self, enforced: bool) -> Option<Hold> {
        match self.phase {
            Phase::Held(hold) => Some(hold),
            _ if matches!(self.growth, Growth::HeldBack(_)) => Some(Hold::SuddenGrowth),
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
        let since = match self.growth {
            Growth::Expected(_) => return false,
            Growth::Watched | Growth::Suspected => now,
            Growth::HeldBack(since) => since,
        };
        self.growth = Growth::HeldBack(since);
        now < since + hold_back
    }

    pub(super) fn suspects_growth(&self) -> bool {
        matches!(self.growth, Growth::Suspected | Growth::HeldBack(_))
    }

    pub(super) fn inherit_suspicion(&mut self) {
        self.growth = Growth::Suspected;
    }

    /// A sudden growth waits behind another hold. A reload meanwhile must not make it exempt.
    pub(super) fn notice_growth(&mut self) {
        if self.growth == Growth::Watched {
            self.growth = Growth::Suspected;
        }
    }

    /// All that had begun to wait by `cutoff` is now denied.
    pub(super) fn handle_released(&mut self, cutoff: Instant) {
        if !matches!(self.growth, Growth::Expected(since) if since > cutoff) {
            self.growth = Growth::Watched;
        }
        self.open = false;
    }

    /// A new configuration may add any amount to a blocklist, but does not end a hold.
    pub(super) fn expect_growth(&mut self, now: Instant) {
        if !self.suspects_growth() {
            self.growth = Growth::Expected(now);
        }
    }

    /// `oldest` is when the longest wait of an address began.
    pub(super) fn deadline(
        &self,
        oldest: Option<Instant>,
        delay: Duration,
        hold_back: Duration,
    ) -> Option<Instant> {
        match (self.phase, self.growth) {
            (Phase::Held(_), _) => None,
            (Phase::Settling(since), _) => Some(since + delay),
            (Phase::Running, Growth::HeldBack(since)) => Some(since + hold_back),
            (Phase::Running, Growth::Expected(since)) => {
                Some(oldest.map_or(since, |oldest| oldest.min(since)) + delay)
            }
            (Phase::Running, _) => oldest.map(|oldest| oldest + delay),
        }
    }
}
