//! The feeds at one moment: their data, and what may be missing from each source.

use std::sync::Arc;

use savnet_codec::Afi;
use savnet_feeds::rpki::Merger;
use savnet_rules::{Evidence, Policy, Routes, Rpki, Tracker};

use super::delivery::Data;
use super::gaps::{FeedGap, Findings, Party, SourceLoss};
use super::kernel_check::RouteFeeds;
use super::neighbors::{self, FamiliesInUse};
use crate::report::{SourceKind, SourceState};

/// Some routes, and the source that they come from.
#[derive(Debug)]
pub(crate) struct Table {
    pub(crate) kind: SourceKind,
    pub(crate) name: String,
    /// Whether the routes are kept from before a lost connection or a sharp shrinking.
    pub(crate) is_stale: bool,
    pub(crate) routes: Routes,
}

/// A snapshot is cheap to take, because it shares its tables with the feeds.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) tables: Vec<Table>,
    /// The RPKI records and the SLURM files.
    pub(super) rpki: Vec<Data>,
    pub(super) has_route_feed: bool,
    /// Whether a route file was among the tables that [`Self::take_evidence`] took.
    has_route_files: bool,
    /// The gaps that the sources' states show, without a look at any route.
    source_gaps: Vec<FeedGap>,
    pub(super) in_use: FamiliesInUse,
    /// By AFI: whether some source has yet to deliver its first data.
    pub(crate) awaited: [bool; 2],
}

impl Snapshot {
    /// Moves the routes and the RPKI data out. What is known of the gaps stays.
    pub(crate) fn take_evidence(&mut self, merger: &mut Merger) -> Evidence {
        let mut record_sets = Vec::new();
        let mut slurms = Vec::new();
        for data in self.rpki.drain(..) {
            match data {
                Data::Rpki(rpki) => record_sets.push(Rpki::clone(&rpki)),
                Data::Slurm(slurm) => slurms.push(slurm),
                Data::Routes(_) => {}
            }
        }
        if self.tables.iter().any(|table| table.kind == SourceKind::RouteFiles) {
            self.has_route_files = true;
        }

        let mut evidence = Evidence::default();
        evidence.routes = self.tables.drain(..).map(|table| table.routes).collect();
        evidence.rpki = Arc::new(merger.merge(record_sets, slurms));
        evidence
    }

    /// Finds every gap except those that only the kernel's routes can show. The tracker must have
    /// caught up with this snapshot's evidence.
    pub(crate) fn review(&self, policy: &Policy, tracker: &Tracker) -> Findings {
        let mut findings = if self.has_route_feed {
            neighbors::review(policy, tracker, &self.in_use)
        } else {
            Findings::default()
        };
        findings.gaps.extend(self.source_gaps.iter().cloned());
        findings
    }

    /// Whether [`review`](Self::review) finds the same in both snapshots, given the same routes.
    pub(crate) fn has_same_gaps_as(&self, other: &Self) -> bool {
        self.has_route_feed == other.has_route_feed
            && self.source_gaps == other.source_gaps
            && self.in_use == other.in_use
    }

    /// What the kernel check must know of the route feeds. `None` if there is no route feed.
    pub(crate) fn route_feeds(&self) -> Option<RouteFeeds<'_>> {
        let feeds = RouteFeeds { in_use: &self.in_use, has_files: self.has_route_files };
        self.has_route_feed.then_some(feeds)
    }

    /// Records a gap, unless the source is complete.
    pub(super) fn add_gap(&mut self, afi: Afi, loss: SourceLoss) {
        if loss.state == SourceState::Whole {
            return;
        }
        let party = if loss.kind.gives_routes() { Party::Routes(loss) } else { Party::Rpki(loss) };
        self.source_gaps.push(FeedGap { afi, party });
    }

    /// If no table has any route, replaces each table with a gap that says so.
    pub(super) fn add_gaps_if_no_routes(&mut self) {
        if self.tables.iter().any(|table| table.routes.total() > 0) {
            return;
        }
        let has_missing_feed = Afi::ALL.map(|afi| self.has_missing_route_feed(afi));
        for table in std::mem::take(&mut self.tables) {
            for afi in Afi::ALL {
                // A feed that is still missing has a gap already, which explains the lack of routes.
                if !has_missing_feed[afi as usize] {
                    let name = table.name.clone();
                    self.add_gap(afi, SourceLoss::new(table.kind, name, SourceState::Empty, 0));
                }
            }
        }
    }

    fn has_missing_route_feed(&self, afi: Afi) -> bool {
        self.source_gaps.iter().any(|gap| match &gap.party {
            Party::Routes(loss) => gap.afi == afi && loss.state == SourceState::Missing,
            _ => false,
        })
    }
}
