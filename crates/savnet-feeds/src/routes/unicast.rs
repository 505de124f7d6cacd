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
    /// `None` unless a session with unicast routes is established.
    terms: Option<Negotiated>,
    /// By AFI: whether the latest session had unicast routes, but not of this family.
    not_carried: [bool; 2],
    losses: u64,
}

/// Applies an UPDATE's unicast routes, and returns whether it had any.
pub(super) fn apply_update(routes: &mut Routes, rib: RibId, update: &Update) -> bool {
    let mut has_unicast = false;
    for nlri in &update.withdrawn {
        if let Nlri::Unicast(_, list) = nlri {
            routes.withdraw(rib, list.iter().copied());
            has_unicast = true;
        }
    }
    for nlri in &update.announced {
        if let Nlri::Unicast(_, list) = nlri {
            routes.announce(rib, &Path::from(&update.attributes), list.iter().copied());
            has_unicast = true;
        }
    }
    has_unicast
}

impl UnicastTable {
    pub fn new(peer: Asn, routes: &mut Routes) -> Self {
        Self {
            rib: routes.add_rib(peer),
            tables: Default::default(),
            terms: None,
            not_carried: [false; 2],
            losses: 0,
        }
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

    /// Whether the table of a family is empty only because the session does not carry that family.
    pub fn lacks_family(&self, afi: Afi) -> bool {
        self.not_carried[afi as usize]
    }

    /// Grows with each loss of a complete table.
    pub fn losses(&self) -> u64 {
        self.losses
    }

    pub fn handle_up(&mut self, terms: &Negotiated, routes: &mut Routes, now: Instant) {
        let families = terms.dialect.families;
        if !families.has(Safi::Unicast) {
            self.terms = None;
            return;
        }
        self.terms = Some(*terms);
        for afi in Afi::ALL {
            self.tables[afi as usize].handle_up(terms, now);
            self.not_carried[afi as usize] = !families.contains(Family::new(afi, Safi::Unicast));
            if self.lacks_family(afi) {
                self.advance(afi, routes, Freshness::handle_end_of_rib);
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
            Message::Update(ref update) => self.handle_update(update, limit, routes, now)?,
            Message::EndOfRib(Family { afi, safi: Safi::Unicast }) => {
                self.advance(afi, routes, Freshness::handle_end_of_rib)
            }
            Message::RouteRefresh(Some(refresh))
                if refresh.family.safi == Safi::Unicast && terms.enhanced_refresh =>
            {
                self.advance(refresh.family.afi, routes, |table| table.handle_refresh(refresh.kind))
            }
            _ => false,
        })
    }

    fn handle_update(
        &mut self,
        update: &Update,
        limit: usize,
        routes: &mut Routes,
        now: Instant,
    ) -> Result<bool, TooManyPrefixes> {
        let announced = update.announced.iter().map(Nlri::len).sum();
        for table in &mut self.tables {
            table.handle_routes(announced, now);
        }
        let changed = apply_update(routes, self.rib, update);

        // Stale routes have an allowance of their own, and are removed rather than lock out a new table.
        let is_stale = self.state() == TableState::Stale;
        let limit = if is_stale { limit.saturating_mul(2) } else { limit };
        if is_stale && routes.count(self.rib) > limit {
            for afi in Afi::ALL {
                routes.sweep(self.rib, afi);
            }
        }
        if routes.count(self.rib) > limit {
            // Without this undo, a peer could add one UPDATE's routes with each connection.
            let mut undo = Update::default();
            undo.withdrawn.clone_from(&update.announced);
            apply_update(routes, self.rib, &undo);
            return Err(TooManyPrefixes);
        }
        Ok(changed)
    }

    pub fn handle_down(
        &mut self,
        hard_reset: bool,
        stale_time: Duration,
        routes: &mut Routes,
        now: Instant,
    ) {
        self.terms = None;
        if self.tables.iter().any(|table| table.state() == TableState::Whole) {
            self.losses += 1;
        }
        for afi in Afi::ALL {
            self.advance(afi, routes, |table| Some(table.handle_down(hard_reset, stale_time, now)));
        }
    }

    /// Returns whether the routes may have changed.
    pub fn handle_timeout(&mut self, routes: &mut Routes, now: Instant) -> bool {
        let mut changed = false;
        for afi in Afi::ALL {
            if self.advance(afi, routes, |table| table.handle_timeout(now)) {
                changed = true;
            }
        }
        changed
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.tables.iter().filter_map(Freshness::poll_timeout).min()
    }

    /// Passes an event to a family's [`Freshness`], and does to the routes what that asks for. Returns
    /// whether it asked for anything.
    fn advance(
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
