//! The routes of a BGP peer with the `unicast` family.

use std::time::{Duration, Instant};

use savnet_codec::{Afi, Asn, Family, Message, Negotiated, Nlri, Safi, Update};
use savnet_decision::{Freshness, Step, TableState, TooManyPrefixes};
use savnet_rules::{Path, RibId, Routes};

/// Keeps one peer's table in a [`Routes`]. Like SPAs, the routes outlast the connection.
#[derive(Debug)]
pub struct UnicastTable {
    rib: RibId,
    /// By AFI.
    tables: [Freshness; 2],
    /// While the session is established with the family.
    terms: Option<Negotiated>,
    /// By AFI: whether the latest session had unicast routes, but not of this family.
    not_carried: [bool; 2],
    losses: u64,
}

/// Applies an UPDATE's unicast routes, and returns whether it had any.
pub(super) fn apply_update(routes: &mut Routes, rib: RibId, update: &Update) -> bool {
    let mut any = false;
    for (lists, announced) in [(&update.withdrawn, false), (&update.announced, true)] {
        for list in lists {
            let Nlri::Unicast(_, list) = list else { continue };
            any = true;
            match announced {
                true => routes.announce(rib, &Path::from(&update.attributes), list.iter().copied()),
                false => routes.withdraw(rib, list.iter().copied()),
            }
        }
    }
    any
}

impl UnicastTable {
    pub fn new(peer: Asn, routes: &mut Routes) -> Self {
        let (tables, not_carried) = Default::default();
        Self { rib: routes.add_rib(peer), tables, terms: None, not_carried, losses: 0 }
    }

    pub fn rib(&self) -> RibId {
        self.rib
    }

    /// See [`Freshness::set_times`].
    pub fn set_times(&mut self, stale_time: Duration, loading_limit: Duration) {
        for table in &mut self.tables {
            table.set_times(stale_time, loading_limit);
        }
    }

    /// The worse of its IPv4 and IPv6 tables.
    pub fn state(&self) -> TableState {
        self.tables[0].state().max(self.tables[1].state())
    }

    pub fn family_state(&self, afi: Afi) -> TableState {
        self.tables[afi as usize].state()
    }

    /// Whether the table of a family is empty only because the session lacks that family.
    pub fn lacks_family(&self, afi: Afi) -> bool {
        self.not_carried[afi as usize]
    }

    /// Grows with each loss of a complete table.
    pub fn losses(&self) -> u64 {
        self.losses
    }

    pub fn handle_up(&mut self, terms: &Negotiated, routes: &mut Routes, now: Instant) {
        let families = terms.dialect.families;
        self.terms = families.has(Safi::Unicast).then_some(*terms);
        for afi in Afi::ALL.into_iter().filter(|_| families.has(Safi::Unicast)) {
            self.tables[afi as usize].handle_up(terms, now);
            self.not_carried[afi as usize] = !families.contains(Family::new(afi, Safi::Unicast));
            if self.lacks_family(afi) {
                self.follow(afi, routes, Freshness::handle_end_of_rib);
            }
        }
    }

    /// Returns whether the routes may have changed. On an error, the caller ends the connection.
    pub fn handle_message(
        &mut self,
        message: &Message,
        limit: usize,
        routes: &mut Routes,
        now: Instant,
    ) -> Result<bool, TooManyPrefixes> {
        let Some(terms) = self.terms else { return Ok(false) };
        Ok(match *message {
            Message::Update(ref update) => {
                for table in &mut self.tables {
                    table.handle_routes(update.announced.iter().map(Nlri::len).sum(), now);
                }
                // Stale routes have an allowance of their own, and give way rather than lock out a new table.
                let stale = self.state() == TableState::Stale;
                let limit = if stale { limit.saturating_mul(2) } else { limit };
                let changed = apply_update(routes, self.rib, update);
                if stale && routes.count(self.rib) > limit {
                    Afi::ALL.into_iter().for_each(|afi| routes.sweep(self.rib, afi));
                }
                if routes.count(self.rib) > limit {
                    // Else a peer could add one UPDATE's worth with each connection.
                    let mut undo = Update::default();
                    undo.withdrawn.clone_from(&update.announced);
                    apply_update(routes, self.rib, &undo);
                    return Err(TooManyPrefixes);
                }
                changed
            }
            Message::EndOfRib(Family { afi, safi: Safi::Unicast }) => {
                self.follow(afi, routes, Freshness::handle_end_of_rib)
            }
            Message::RouteRefresh(Some(refresh))
                if refresh.family.safi == Safi::Unicast && terms.enhanced_refresh =>
            {
                self.follow(refresh.family.afi, routes, |table| table.handle_refresh(refresh.kind))
            }
            _ => false,
        })
    }

    pub fn handle_down(
        &mut self,
        hard_reset: bool,
        stale_time: Duration,
        routes: &mut Routes,
        now: Instant,
    ) {
        self.terms = None;
        self.losses += u64::from(self.tables.iter().any(|it| it.state() == TableState::Whole));
        for afi in Afi::ALL {
            self.follow(afi, routes, |table| Some(table.handle_down(hard_reset, stale_time, now)));
        }
    }

    /// Returns whether the routes may have changed.
    pub fn handle_timeout(&mut self, routes: &mut Routes, now: Instant) -> bool {
        Afi::ALL
            .map(|afi| self.follow(afi, routes, |table| table.handle_timeout(now)))
            .contains(&true)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.tables.iter().filter_map(Freshness::poll_timeout).min()
    }

    fn follow(
        &mut self,
        afi: Afi,
        routes: &mut Routes,
        event: impl FnOnce(&mut Freshness) -> Option<Step>,
    ) -> bool {
        let step = event(&mut self.tables[afi as usize]);
        if matches!(step, Some(Step::Mark | Step::Flush)) {
            routes.mark(self.rib, afi);
        }
        if matches!(step, Some(Step::Sweep | Step::Flush)) {
            routes.sweep(self.rib, afi);
        }
        step.is_some()
    }
}
