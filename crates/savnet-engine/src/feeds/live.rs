//! Tables that a BGP peer or a BMP router keeps up to date, and whether each has shrunk sharply.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::Shrinkage;

use crate::report::{self, SourceKind, SourceState};
use crate::words::family_name;

/// Identifies a live table. One address may be both a BGP peer and a BMP router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TableId {
    pub(super) kind: SourceKind,
    pub(super) address: IpAddr,
}

/// The state and size of a live table.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LiveTable {
    pub(crate) kind: SourceKind,
    pub(crate) address: IpAddr,
    /// The worse of the two families' states.
    pub(crate) state: TableState,
    pub(crate) routes: usize,
    /// By AFI: how many routes a family has, if the family is complete. One family may be complete
    /// long before the other.
    pub(crate) complete_sizes: [Option<usize>; 2],
}

impl LiveTable {
    fn id(&self) -> TableId {
        TableId { kind: self.kind, address: self.address }
    }
}

/// Watches each family of each live table for a sharp shrinking.
#[derive(Debug, Default)]
pub(crate) struct LiveTables(BTreeMap<TableId, [Shrinkage; 2]>);

impl LiveTables {
    /// Notes the size of each table, and forgets any table that is not among them.
    pub(super) fn observe(&mut self, tables: &[LiveTable], now: Instant) {
        self.0.retain(|&id, _| tables.iter().any(|table| table.id() == id));
        for table in tables {
            let families = self.0.entry(table.id()).or_default();
            let empty_is_sharp = table.routes == 0;
            for (shrinkage, size) in families.iter_mut().zip(table.complete_sizes) {
                if let Some(size) = size {
                    shrinkage.observe(size, empty_is_sharp, now);
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        let shrunk = self.0.values().flatten().filter_map(Shrinkage::suspect);
        shrunk.map(|(since, _)| since + hold_back).min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        for shrinkage in self.0.values_mut().flatten() {
            if shrinkage.suspect().is_some_and(|(since, _)| since + hold_back <= now) {
                shrinkage.accept();
            }
        }
    }

    /// Takes the present size of every table as right.
    pub(super) fn accept(&mut self) {
        for shrinkage in self.0.values_mut().flatten() {
            shrinkage.accept();
        }
    }

    /// The size that a family had before it shrank sharply, if it has.
    pub(super) fn shrank_from(&self, id: TableId, afi: Afi) -> Option<usize> {
        let (_, former_size) = self.0.get(&id)?[afi as usize].suspect()?;
        Some(former_size)
    }

    pub(crate) fn report(
        &self,
        table: &LiveTable,
        last_event: Option<Instant>,
        now: Instant,
    ) -> report::Source {
        let is_complete = table.state == TableState::Whole;
        // A complete table is kept current, however long its sender has been silent.
        let age = last_event.map(|at| if is_complete { Duration::ZERO } else { now - at });
        let shrinking = Afi::ALL.into_iter().find_map(|afi| self.describe_shrinking(table, afi));
        let is_held_back = is_complete && shrinking.is_some();
        report::Source {
            kind: table.kind,
            name: table.address.to_string(),
            state: if is_held_back { SourceState::HeldBack } else { table.state.into() },
            entries: table.routes,
            age_seconds: age.map(|age| age.as_secs()),
            unchanged_seconds: None,
            problem: shrinking,
            note: None,
        }
    }

    fn describe_shrinking(&self, table: &LiveTable, afi: Afi) -> Option<String> {
        let former_size = self.shrank_from(table.id(), afi)?;
        let size = table.complete_sizes[afi as usize]?;
        Some(format!(
            "it shrank sharply, from {former_size} {} routes to {size}; the lists that use them are \
             held until it recovers or `hold_back` has passed; if the change is intended, run \
             `savnet accept`",
            family_name(afi)
        ))
    }
}
