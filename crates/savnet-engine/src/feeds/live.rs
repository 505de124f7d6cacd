//! Tables that a BGP peer or a BMP router keeps up to date, and how far each can be relied on.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_decision::TableState;
use savnet_feeds::Shrinkage;

use crate::report::{self, SourceKind, SourceState};

#[derive(Debug, Clone, Copy)]
pub(crate) struct LiveTable {
    pub(crate) kind: SourceKind,
    pub(crate) address: IpAddr,
    pub(crate) state: TableState,
    pub(crate) routes: usize,
}

impl LiveTable {
    fn key(&self) -> (SourceKind, IpAddr) {
        (self.kind, self.address)
    }
}

/// Watches each live table for a sharp shrinking.
#[derive(Debug, Default)]
pub(crate) struct LiveTables(BTreeMap<(SourceKind, IpAddr), Shrinkage>);

impl LiveTables {
    /// `tables` are all that there are.
    pub(super) fn observe(&mut self, tables: &[LiveTable], now: Instant) {
        self.0.retain(|key, _| tables.iter().any(|table| table.key() == *key));
        for table in tables.iter().filter(|table| table.state == TableState::Whole) {
            self.0.entry(table.key()).or_default().observe(table.routes, true, now);
        }
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        self.0.values().filter_map(|shrinkage| Some(shrinkage.suspect()?.0 + hold_back)).min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        for shrinkage in self.0.values_mut() {
            if shrinkage.suspect().is_some_and(|(since, _)| since + hold_back <= now) {
                shrinkage.accept();
            }
        }
    }

    pub(super) fn accept(&mut self) {
        for shrinkage in self.0.values_mut() {
            shrinkage.accept();
        }
    }

    /// The size that a table had before it shrank sharply, if it has.
    fn shrank_from(&self, table: &LiveTable) -> Option<usize> {
        Some(self.0.get(&table.key())?.suspect()?.1)
    }

    pub(super) fn has_shrunk(&self, kind: SourceKind, address: IpAddr) -> bool {
        self.0.get(&(kind, address)).is_some_and(|shrinkage| shrinkage.suspect().is_some())
    }

    fn state(&self, table: &LiveTable) -> SourceState {
        match table.state {
            TableState::Whole if self.shrank_from(table).is_some() => SourceState::HeldBack,
            state => state.into(),
        }
    }

    pub(crate) fn report(
        &self,
        table: &LiveTable,
        last_heard: Option<Instant>,
        now: Instant,
    ) -> report::Source {
        let age =
            |heard| if table.state == TableState::Whole { Duration::ZERO } else { now - heard };
        let shrinking =
            |before| format!("it shrank sharply, from {before} routes to {}", table.routes);
        report::Source {
            kind: table.kind,
            name: table.address.to_string(),
            state: self.state(table),
            entries: table.routes,
            age_seconds: last_heard.map(|heard| age(heard).as_secs()),
            unchanged_seconds: None,
            problem: self.shrank_from(table).map(shrinking),
            note: None,
        }
    }
}
