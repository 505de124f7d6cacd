//! When one family of one list may tighten.

use std::time::{Duration, Instant};

use super::growth::Growth;
use super::hold::Hold;

/// | State | Becomes | When |
/// |---|---|---|
/// | Any | `Held` | An input is incomplete |
/// | `Held` | `Settling` | All inputs are complete |
/// | `Settling` | `Running` | The delay has passed |
/// | Any | `Running` | The operator accepts |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The list does not tighten.
    Held(Hold),
    /// The inputs became complete at this time. Late inputs have one delay in which to arrive.
    Settling(Instant),
    /// The list denies each address one delay after the rules do.
    Running,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Schedule {
    pub(super) phase: Phase,
    pub(super) growth: Growth,
    /// Whether the family permits everything, so that the other one can be enforced without it.
    pub(super) is_open: bool,
}

impl Schedule {
    pub(super) fn new(now: Instant) -> Self {
        Self { phase: Phase::Held(Hold::Startup), growth: Growth::Expected(now), is_open: false }
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(self.phase, Phase::Held(_))
    }

    pub(super) fn is_settling(&self) -> bool {
        matches!(self.phase, Phase::Settling(_))
    }

    pub(super) fn is_running(&self) -> bool {
        self.phase == Phase::Running
    }

    pub(super) fn hold(&self) -> Option<Hold> {
        match (self.phase, self.growth) {
            (Phase::Held(hold), _) => Some(hold),
            (_, Growth::HeldBack(_)) => Some(Hold::SuddenGrowth),
            _ => self.is_open.then_some(Hold::NewList),
        }
    }

    /// `hold` is why the inputs are incomplete, if they are.
    pub(super) fn advance(&mut self, hold: Option<Hold>, delay: Duration, now: Instant) {
        if let Some(hold) = hold {
            self.phase = Phase::Held(hold);
            return;
        }
        if self.is_held() {
            self.phase = Phase::Settling(now);
        }
        if let Phase::Settling(since) = self.phase
            && since + delay <= now
        {
            self.phase = Phase::Running;
        }
    }

    /// Call this when all addresses that began to wait by `cutoff` have been denied.
    pub(super) fn handle_tightened(&mut self, cutoff: Instant) {
        self.growth.handle_tightened(cutoff);
        self.is_open = false;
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
