//! When the tables that a router sends at the start of a BMP connection have all arrived.
//!
//! RFC 7854 §3.3 ends that dump with an End-of-RIB for each peer that was up. But a router sends none
//! for a family that it does not monitor, and FRR and GoBGP send none for a peer that comes up later.

use std::time::{Duration, Instant};

use savnet_codec::Afi;

/// Another peer or table may still follow the End-of-RIB that seems to be the last.
const AFTER_END_OF_RIB: Duration = Duration::from_secs(1);
/// The silence that ends the dump if no peer owes an End-of-RIB.
const QUIET_SPELL: Duration = Duration::from_secs(5);
/// Some routers are set to wait for minutes before they begin.
const BEFORE_FIRST_ROUTE: Duration = Duration::from_secs(300);
/// Fewer than `BULK` routes in this time are churn, and no longer a dump.
const PATIENCE: Duration = Duration::from_secs(60);
const BULK: usize = 1000;
const LONGEST_DUMP: Duration = Duration::from_secs(30 * 60);

/// What the peers' tables of one family are still waiting for, from least to most.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Awaited {
    /// No peer has the family.
    #[default]
    NoTable,
    /// Every table has its End-of-RIB.
    Nothing,
    /// A table has no End-of-RIB, and may never get one.
    Silence,
    /// A peer still owes an End-of-RIB.
    EndOfRib,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Wait {
    awaited: Awaited,
    since: Instant,
}

#[derive(Debug, Clone, Copy)]
struct Progress {
    /// When the first routes came, or when the last `BULK` of them was full.
    since: Instant,
    routes: usize,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct FirstDump {
    started: Instant,
    last_report: Instant,
    /// `None` until the first UPDATE.
    progress: Option<Progress>,
    /// By AFI.
    waits: [Wait; 2],
}

impl FirstDump {
    pub(super) fn new(now: Instant) -> Self {
        let wait = Wait { awaited: Awaited::NoTable, since: now };
        Self { started: now, last_report: now, progress: None, waits: [wait; 2] }
    }

    /// An End-of-RIB counts as an UPDATE with 0 routes.
    pub(super) fn handle_routes(&mut self, routes: usize, now: Instant) {
        let fresh = Progress { since: now, routes: 0 };
        let progress = self.progress.get_or_insert(fresh);
        progress.routes += routes;
        if progress.routes >= BULK {
            *progress = fresh;
        }
    }

    /// Call this after the router has reported anything. `awaited` is by AFI.
    pub(super) fn set_awaited(&mut self, awaited: [Awaited; 2], now: Instant) {
        self.last_report = now;
        for (wait, awaited) in self.waits.iter_mut().zip(awaited) {
            if wait.awaited != awaited {
                *wait = Wait { awaited, since: now };
            }
        }
    }

    /// When the dump of a family counts as complete, unless the router reports more.
    pub(super) fn ends(&self, afi: Afi) -> Instant {
        let deadline = match self.progress {
            None => self.started + BEFORE_FIRST_ROUTE,
            Some(progress) => (progress.since + PATIENCE).min(self.started + LONGEST_DUMP),
        };
        let mut wait = self.waits[afi as usize];
        // A family that no peer has ends with the other one.
        if wait.awaited == Awaited::NoTable {
            wait = self.waits[0].max(self.waits[1]);
        }
        match wait.awaited {
            Awaited::Nothing => wait.since + AFTER_END_OF_RIB,
            Awaited::Silence => deadline.min(self.last_report + QUIET_SPELL),
            Awaited::NoTable | Awaited::EndOfRib => deadline,
        }
    }
}
