//! The waits of a start, during which no list tightens.

use std::time::Instant;

use savnet_codec::Afi;

use super::completeness::Inputs;

/// Each wait has a deadline while it lasts. A wait that has ended never begins again.
#[derive(Debug, Clone, Copy)]
pub(super) struct Startup {
    /// The wait of all lists for the first table of every source.
    tables: Option<Instant>,
    /// By AFI: the wait for routes and RPKI data, which holds only the lists that need them.
    feeds: [Option<Instant>; 2],
}

impl Startup {
    pub(super) fn until(deadline: Instant) -> Self {
        Self { tables: Some(deadline), feeds: [Some(deadline); 2] }
    }

    /// Ends each wait whose input has come or whose deadline has passed. Returns whether any ended.
    pub(super) fn advance(&mut self, inputs: Inputs, now: Instant) -> bool {
        let mut any_ended = false;
        if self.tables.is_some_and(|deadline| inputs.loaded || deadline <= now) {
            self.tables = None;
            any_ended = true;
        }
        for (wait, is_awaited) in self.feeds.iter_mut().zip(inputs.awaits_feeds) {
            if wait.is_some_and(|deadline| !is_awaited || deadline <= now) {
                *wait = None;
                any_ended = true;
            }
        }
        any_ended
    }

    pub(super) fn awaits_tables(&self) -> bool {
        self.tables.is_some()
    }

    pub(super) fn awaits_feeds(&self, afi: Afi) -> bool {
        self.feeds[afi as usize].is_some()
    }

    /// The earliest deadline, or `None` once all waits have ended.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.feeds.into_iter().flatten().chain(self.tables).min()
    }
}
