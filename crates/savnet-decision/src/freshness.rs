//! Whether we hold a peer's complete table of one family, across restarts and refreshes.

use std::fmt;
use std::time::{Duration, Instant};

use savnet_codec::{Negotiated, RefreshKind};

/// After this long without an UPDATE, a peer that sends no End-of-RIB has sent its table.
const QUIET_SPELL: Duration = Duration::from_secs(5);
/// A peer that offers graceful restart owes us an End-of-RIB, but may defer it for minutes.
const QUIET_SPELL_WITH_RESTART: Duration = Duration::from_secs(360);

/// How long a table without an End-of-RIB may take to arrive, unless the caller sets a limit.
const DEFAULT_LOADING_LIMIT: Duration = Duration::from_secs(120);

/// This many routes within one quiet spell are a table that is still arriving, and not churn.
const BULK: usize = 1000;
/// A table counts as complete after this long, even if routes still arrive in bulk.
const LONGEST_LOADING: Duration = Duration::from_secs(30 * 60);

/// How much of a peer's table we hold, from best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum TableState {
    /// The table is complete.
    Whole,
    /// What we hold dates from a lost connection.
    Stale,
    /// No complete table has arrived since we started.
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
    loading: Option<Loading>,
    loading_limit: Option<Duration>,
    refreshing: bool,
    lost: Option<Lost>,
}

/// The table dates from a connection that has ended.
#[derive(Debug, Clone, Copy)]
struct Lost {
    since: Instant,
    kept_for: Duration,
}

impl Lost {
    fn expires(self) -> Instant {
        self.since + self.kept_for
    }
}

/// The first table of a connection is arriving.
#[derive(Debug, Clone, Copy)]
struct Loading {
    /// The table is complete after a silence of this length.
    spell: Duration,
    last_update: Instant,
    /// A peer whose routes keep changing is never silent, so the table also ends here.
    deadline: Instant,
    /// How far routes in bulk can move the deadline.
    latest_deadline: Instant,
    /// How many routes have arrived since `counting_since`, to compare with `BULK`.
    routes_counted: usize,
    counting_since: Instant,
}

impl Loading {
    fn ends(self) -> Instant {
        self.deadline.min(self.last_update + self.spell)
    }
}

impl Freshness {
    pub fn state(&self) -> TableState {
        self.state
    }

    /// Takes new times. `stale_time` also applies to a table that is already lost. `loading_limit`
    /// is how long the next connection's table may take to arrive if no End-of-RIB ends it.
    pub fn set_times(&mut self, stale_time: Duration, loading_limit: Duration) {
        self.loading_limit = Some(loading_limit);
        if let Some(lost) = &mut self.lost {
            lost.kept_for = stale_time;
        }
    }

    pub fn handle_up(&mut self, terms: &Negotiated, now: Instant) {
        let spell = if terms.restart.is_some() { QUIET_SPELL_WITH_RESTART } else { QUIET_SPELL };
        // The limit leaves room for one quiet spell after a table that takes as long as that.
        let limit = self.loading_limit.unwrap_or(DEFAULT_LOADING_LIMIT).max(2 * spell);
        self.loading = Some(Loading {
            spell,
            last_update: now,
            deadline: now + limit,
            latest_deadline: now + limit.max(LONGEST_LOADING),
            routes_counted: 0,
            counting_since: now,
        });
    }

    /// As [`handle_routes`](Self::handle_routes), for one route.
    pub fn handle_update(&mut self, now: Instant) {
        self.handle_routes(1, now);
    }

    /// An UPDATE came that announced this many routes.
    pub fn handle_routes(&mut self, routes: usize, now: Instant) {
        let Some(loading) = &mut self.loading else { return };
        loading.last_update = now;
        if loading.routes_counted + routes >= BULK {
            let later = (now + loading.spell).min(loading.latest_deadline);
            loading.deadline = loading.deadline.max(later);
            loading.routes_counted = 0;
            loading.counting_since = now;
        } else if now - loading.counting_since > loading.spell {
            loading.routes_counted = routes;
            loading.counting_since = now;
        } else {
            loading.routes_counted += routes;
        }
    }

    #[must_use]
    pub fn handle_end_of_rib(&mut self) -> Option<Step> {
        self.loading.take()?;
        self.state = TableState::Whole;
        self.lost = None;
        Some(Step::Sweep)
    }

    #[must_use]
    pub fn handle_refresh(&mut self, kind: RefreshKind) -> Option<Step> {
        match kind {
            // RFC 7313 §4: a refresh cannot begin before the End-of-RIB.
            RefreshKind::Begin if self.loading.is_none() => {
                self.refreshing = true;
                Some(Step::Mark)
            }
            RefreshKind::End if self.refreshing => {
                self.refreshing = false;
                Some(Step::Sweep)
            }
            _ => None,
        }
    }

    #[must_use]
    pub fn handle_down(&mut self, hard_reset: bool, stale_time: Duration, now: Instant) -> Step {
        self.loading = None;
        self.refreshing = false;
        if hard_reset {
            self.state = TableState::Expired;
            self.lost = None;
            return Step::Flush;
        }
        self.state = self.state.max(TableState::Stale);
        self.lost.get_or_insert(Lost { since: now, kept_for: stale_time });
        Step::Mark
    }

    #[must_use]
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Step> {
        if self.loading.is_some_and(|loading| loading.ends() <= now) {
            return self.handle_end_of_rib();
        }
        self.lost.take_if(|lost| lost.expires() <= now)?;
        self.state = TableState::Expired;
        Some(Step::Sweep)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let expires = self.lost.map(Lost::expires);
        self.loading.map(Loading::ends).into_iter().chain(expires).min()
    }
}
