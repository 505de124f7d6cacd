//! Whether we hold a peer's whole table of one family, across restarts and refreshes.

use std::fmt;
use std::time::{Duration, Instant};

use savnet_codec::{Negotiated, RefreshKind};

/// After this long without an UPDATE, a peer that sends no End-of-RIB has sent its table.
const QUIET_SPELL: Duration = Duration::from_secs(5);
/// A peer that offers graceful restart owes us an End-of-RIB, but may defer it for minutes.
const QUIET_SPELL_WITH_RESTART: Duration = Duration::from_secs(360);

/// How much of a peer's table we hold, from best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum TableState {
    Whole,
    /// What we hold dates from a lost connection.
    Stale,
    /// No whole table has arrived since we started.
    #[default]
    Missing,
    /// We held a table, and had to drop it.
    Expired,
}

impl fmt::Display for TableState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Whole => "whole",
            Self::Stale => "stale",
            Self::Missing => "missing",
            Self::Expired => "expired",
        })
    }
}

/// What to do to the routes that we hold from the peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Mark them all. Announcing a route again clears its mark.
    Mark,
    /// Remove those that are marked.
    Sweep,
    /// Remove them all.
    Flush,
}

/// Follows one table of one peer (RFC 4724, RFC 7313).
///
/// Unlike RFC 4724 it keeps a lost table whatever the peer offered, across repeated restarts, and
/// for as long as the operator says: these routes steer no traffic, and losing them can drop some.
#[derive(Debug, Clone, Default)]
pub struct Freshness {
    state: TableState,
    /// While the first table of a connection arrives: the silence that ends it, and when it will.
    loading: Option<(Duration, Instant)>,
    refreshing: bool,
    expires: Option<Instant>,
}

impl Freshness {
    pub fn state(&self) -> TableState {
        self.state
    }

    pub fn handle_up(&mut self, terms: &Negotiated, now: Instant) {
        let spell = if terms.restart.is_some() { QUIET_SPELL_WITH_RESTART } else { QUIET_SPELL };
        self.loading = Some((spell, now + spell));
    }

    pub fn handle_update(&mut self, now: Instant) {
        if let Some((spell, ends)) = &mut self.loading {
            *ends = now + *spell;
        }
    }

    #[must_use]
    pub fn handle_end_of_rib(&mut self) -> Option<Step> {
        self.loading.take()?;
        (self.state, self.expires) = (TableState::Whole, None);
        Some(Step::Sweep)
    }

    #[must_use]
    pub fn handle_refresh(&mut self, kind: RefreshKind) -> Option<Step> {
        match kind {
            // RFC 7313 §4: not before the End-of-RIB.
            RefreshKind::Begin if self.loading.is_none() => {
                self.refreshing = true;
                Some(Step::Mark)
            }
            RefreshKind::End => std::mem::take(&mut self.refreshing).then_some(Step::Sweep),
            _ => None,
        }
    }

    #[must_use]
    pub fn handle_down(&mut self, hard_reset: bool, stale_time: Duration, now: Instant) -> Step {
        (self.loading, self.refreshing) = (None, false);
        if hard_reset {
            (self.state, self.expires) = (TableState::Expired, None);
            return Step::Flush;
        }
        self.state = self.state.max(TableState::Stale);
        self.expires.get_or_insert(now + stale_time);
        Step::Mark
    }

    #[must_use]
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Step> {
        if self.loading.is_some_and(|(_, ends)| ends <= now) {
            return self.handle_end_of_rib();
        }
        self.expires.take_if(|expires| *expires <= now)?;
        self.state = TableState::Expired;
        Some(Step::Sweep)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.loading.map(|(_, ends)| ends).into_iter().chain(self.expires).min()
    }
}
