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

/// What the peers' tables of one family still lack, from least to most.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Awaited {
    /// No peer has the family.
    #[default]
    NoTable,
    Nothing,
    /// A table has no End-of-RIB, and may never get one.
    Silence,
    EndOfRib,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct FirstDump {
    started: Instant,
    heard: Instant,
    /// When the first routes or the last `BULK` of them came, and how many have come since.
    progress: Option<(Instant, usize)>,
    /// By AFI, each with the time at which it became so.
    awaited: [(Awaited, Instant); 2],
}

impl FirstDump {
    pub(super) fn new(now: Instant) -> Self {
        Self { started: now, heard: now, progress: None, awaited: [(Awaited::NoTable, now); 2] }
    }

    /// An End-of-RIB counts as no routes.
    pub(super) fn handle_routes(&mut self, routes: usize, now: Instant) {
        let (since, count) = self.progress.unwrap_or((now, 0));
        self.progress =
            Some(if count + routes < BULK { (since, count + routes) } else { (now, 0) });
    }

    /// Call this after the router has reported anything.
    pub(super) fn set_awaited(&mut self, awaited: [Awaited; 2], now: Instant) {
        self.heard = now;
        for (old, new) in self.awaited.iter_mut().zip(awaited) {
            if old.0 != new {
                *old = (new, now);
            }
        }
    }

    pub(super) fn ends(&self, afi: Afi) -> Instant {
        let gives_up = match self.progress {
            None => self.started + BEFORE_FIRST_ROUTE,
            Some((since, _)) => (since + PATIENCE).min(self.started + LONGEST_DUMP),
        };
        // A family that no peer has ends with the other one.
        let own = Some(self.awaited[afi as usize]).filter(|it| it.0 != Awaited::NoTable);
        match own.unwrap_or(self.awaited[0].max(self.awaited[1])) {
            (Awaited::Nothing, since) => since + AFTER_END_OF_RIB,
            (Awaited::Silence, _) => gives_up.min(self.heard + QUIET_SPELL),
            (Awaited::NoTable | Awaited::EndOfRib, _) => gives_up,
        }
    }
}
