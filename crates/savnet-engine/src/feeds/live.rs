//! Tables that a BGP peer or a BMP router keeps up to date, and whether each has shrunk sharply.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::Shrinkage;

use crate::report::{self, SourceKind, SourceState};
use crate::reporting::family_name;

#[derive(Debug, Clone, Copy)]
pub(crate) struct LiveTable {
    pub(crate) kind: SourceKind,
    pub(crate) address: IpAddr,
    /// The worse of its two families.
    pub(crate) state: TableState,
    pub(crate) routes: usize,
    /// By AFI: how many routes a family has, if it is complete. One may be so long before the other.
    pub(crate) complete: [Option<usize>; 2],
}

impl LiveTable {
    fn key(&self) -> (SourceKind, IpAddr) {
        (self.kind, self.address)
    }
}

/// Watches each family of each live table for a sharp shrinking.
#[derive(Debug, Default)]
pub(crate) struct LiveTables(BTreeMap<(SourceKind, IpAddr), [Shrinkage; 2]>);

impl LiveTables {
    /// `tables` are all that there are.
    pub(super) fn observe(&mut self, tables: &[LiveTable], now: Instant) {
        self.0.retain(|key, _| tables.iter().any(|table| table.key() == *key));
        for table in tables {
            for (shrinkage, size) in
                self.0.entry(table.key()).or_default().iter_mut().zip(table.complete)
            {
                if let Some(size) = size {
                    shrinkage.observe(size, table.routes == 0, now);
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        self.0.values().flatten().filter_map(|it| Some(it.suspect()?.0 + hold_back)).min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        for shrinkage in self.0.values_mut().flatten() {
            if shrinkage.suspect().is_some_and(|(since, _)| since + hold_back <= now) {
                shrinkage.accept();
            }
        }
    }

    pub(super) fn accept(&mut self) {
        for shrinkage in self.0.values_mut().flatten() {
            shrinkage.accept();
        }
    }

    /// The size that a family had before it shrank sharply, if it has.
    pub(super) fn shrank_from(&self, key: (SourceKind, IpAddr), afi: Afi) -> Option<usize> {
        Some(self.0.get(&key)?[afi as usize].suspect()?.1)
    }

    pub(crate) fn report(
        &self,
        table: &LiveTable,
        last_heard: Option<Instant>,
        now: Instant,
    ) -> report::Source {
        let is_whole = table.state == TableState::Whole;
        let age = |heard| if is_whole { Duration::ZERO } else { now - heard };
        let shrinking = Afi::ALL.into_iter().find_map(|afi| {
            let (before, size) =
                (self.shrank_from(table.key(), afi)?, table.complete[afi as usize]?);
            Some(format!("it shrank sharply, from {before} {} routes to {size}", family_name(afi)))
        });
        report::Source {
            kind: table.kind,
            name: table.address.to_string(),
            state: if is_whole && shrinking.is_some() {
                SourceState::HeldBack
            } else {
                table.state.into()
            },
            entries: table.routes,
            age_seconds: last_heard.map(|heard| age(heard).as_secs()),
            unchanged_seconds: None,
            problem: shrinking,
            note: None,
        }
    }
}
