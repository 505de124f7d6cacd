//! Holding back a blocklist that grows suddenly, which is more often a mistake than an intent.

use std::time::{Duration, Instant};

/// By AFI: growth by this many addresses at once is sudden. They are a /8 and a /20.
pub(super) const SUDDEN_GROWTH: [u128; 2] = [1 << 24, 1 << 108];

/// What happens to a sudden growth of one family of a blocklist.
///
/// | State | Becomes | When |
/// |---|---|---|
/// | `Expected` | `Watched` | The expected addresses are denied |
/// | `Watched` | `Expected` | The configuration is reloaded, or the family is opened |
/// | `Watched` | `Suspected` | The list grows suddenly while it is held or settling |
/// | `Watched`, `Suspected` | `HeldBack` | A sudden growth is found while the list may tighten |
/// | `Suspected`, `HeldBack` | `Watched` | The growth reverts, outlasts `hold_back`, or is accepted |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Growth {
    /// The addresses that began to wait by this time are the operator's wish, however many they are.
    Expected(Instant),
    /// A sudden growth would be held back.
    Watched,
    /// A sudden growth was seen during another hold, or by an earlier process. Its own wait has yet
    /// to begin.
    Suspected,
    /// A sudden growth has been held back since this time.
    HeldBack(Instant),
}

impl Growth {
    /// Starts the wait of a sudden growth, unless that is expected or waits already. Returns whether
    /// the growth must go on waiting.
    pub(super) fn hold_back(&mut self, duration: Duration, now: Instant) -> bool {
        let since = match *self {
            Self::Expected(_) => return false,
            Self::Watched | Self::Suspected => now,
            Self::HeldBack(since) => since,
        };
        *self = Self::HeldBack(since);
        now < since + duration
    }

    pub(super) fn is_suspect(self) -> bool {
        matches!(self, Self::Suspected | Self::HeldBack(_))
    }

    /// Records a sudden growth that waits behind another hold, so that a reload does not exempt it.
    pub(super) fn suspect(&mut self) {
        if *self == Self::Watched {
            *self = Self::Suspected;
        }
    }

    /// Exempts any growth up to now, unless one is suspect already.
    pub(super) fn expect(&mut self, now: Instant) {
        if !self.is_suspect() {
            *self = Self::Expected(now);
        }
    }

    /// Call this when all addresses that began to wait by `cutoff` have been denied.
    pub(super) fn handle_tightened(&mut self, cutoff: Instant) {
        let is_still_expected = matches!(*self, Self::Expected(since) if since > cutoff);
        if !is_still_expected {
            *self = Self::Watched;
        }
    }
}
