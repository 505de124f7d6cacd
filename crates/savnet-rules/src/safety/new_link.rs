//! The `new_link_delay` of a link that appeared while the daemon was running.

use std::time::{Duration, Instant};

use crate::AddrSet;

/// A shortcut: when this delay ends, the list is enforced without waiting for `tighten_delay`.
///
/// | State | Becomes | When |
/// |---|---|---|
/// | `AwaitingPrefix` | `EndsAt` | The list has its first prefix |
/// | `EndsAt` | `None` | That time has come |
/// | Any | `None` | The list is enforced already, or needs SPAs |
#[derive(Debug, Clone, Copy)]
pub(super) enum NewLinkDelay {
    None,
    AwaitingPrefix(Duration),
    EndsAt(Instant),
}

impl NewLinkDelay {
    /// Returns whether the delay has just ended.
    pub(super) fn advance(&mut self, permitted: &AddrSet, now: Instant) -> bool {
        if let Self::AwaitingPrefix(delay) = *self
            && !permitted.is_empty()
        {
            *self = Self::EndsAt(now + delay);
        }
        let has_ended = self.deadline().is_some_and(|deadline| deadline <= now);
        if has_ended {
            *self = Self::None;
        }
        has_ended
    }

    pub(super) fn deadline(self) -> Option<Instant> {
        match self {
            Self::EndsAt(deadline) => Some(deadline),
            Self::None | Self::AwaitingPrefix(_) => None,
        }
    }
}
