//! A router that reports by BMP.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::{Afi, Asn};
use savnet_decision::TableState;
use savnet_feeds::routes::Station;

use super::live::{LiveTable, LiveTables};
use crate::report::{self, SourceKind, SourceState};
use crate::reporting::few;
use crate::{Action, BmpNews};

#[derive(Debug, Default)]
pub(super) struct Router {
    pub(super) station: Station,
    /// `None` until it first connects.
    last_heard: Option<Instant>,
    /// Why the last connection ended, while there is no new one.
    error: Option<String>,
}

impl Router {
    pub(super) fn has_connected(&self) -> bool {
        self.last_heard.is_some()
    }

    pub(super) fn handle(
        &mut self,
        address: IpAddr,
        news: BmpNews,
        stale_time: Duration,
        now: Instant,
    ) -> Option<Action> {
        let connected = self.has_connected() && self.error.is_none();
        let (error, action) = match news {
            BmpNews::Connected => {
                self.station.handle_connected(stale_time, now);
                tracing::info!(source = %address, "BMP connection established");
                (None, None)
            }
            _ if !connected => return None,
            BmpNews::Reports(reports) => match self.station.handle_events(reports, now) {
                Ok(()) => (None, None),
                Err(_) => {
                    let error = "it sent more routes than the limit".into();
                    (Some(error), Some(Action::CloseBmp(address)))
                }
            },
            BmpNews::Closed { cause } => (Some(cause), None),
        };
        if let Some(error) = &error {
            tracing::warn!(source = %address, "BMP connection lost: {error}");
            self.station.handle_closed(stale_time, now);
        }
        self.error = error;
        self.last_heard = Some(now);
        action
    }

    pub(super) fn table(&self, address: IpAddr) -> LiveTable {
        let routes = self.station.route_count();
        let complete = Afi::ALL.map(|afi| {
            let size = self.station.routes().map(|routes| routes.total_family(afi)).sum();
            (self.station.family_state(afi) == TableState::Whole).then_some(size)
        });
        LiveTable { kind: SourceKind::Bmp, address, state: self.station.state(), routes, complete }
    }

    pub(super) fn report(
        &self,
        address: IpAddr,
        live: &LiveTables,
        now: Instant,
    ) -> report::Source {
        let table = self.table(address);
        let mut report = live.report(&table, self.last_heard, now);
        if !self.has_connected() {
            report.problem = Some("the router has not connected (see `bmp_routers`)".into());
            return report;
        }
        let (oddity, mut notes) = (self.station.oddity().map(String::from), Vec::new());
        if table.routes == 0 {
            report.problem = self.only_other_vrfs().or(oddity).or(report.problem);
        } else if self.station.is_damaged() {
            report.state = report.state.max(SourceState::Partial);
            report.problem = oddity;
        } else {
            notes.extend(oddity);
        }
        notes.extend(self.exposure());
        report.note = (!notes.is_empty()).then(|| notes.join("; "));
        report.problem = self.error.clone().or(report.problem).or(self.unfinished_dump());
        report
    }

    fn only_other_vrfs(&self) -> Option<String> {
        let vrfs: Vec<_> = self.station.other_vrfs().iter().map(ToString::to_string).collect();
        let vrfs = (!vrfs.is_empty()).then(|| few(&vrfs, ", "))?;
        Some(format!(
            "it has no routes in the table that we read, but reports the VRFs {vrfs} (see `bmp_vrf`)"
        ))
    }

    fn exposure(&self) -> Option<String> {
        let peers: Vec<_> = self.station.peers_before_policy().iter().map(Asn::to_string).collect();
        let peers = (!peers.is_empty()).then(|| few(&peers, ", "))?;
        Some(format!(
            "the routes of {peers} are from before the router's policy, so one that it rejects still \
             widens allowlists, and a customer's lets our own addresses in; monitor post-policy"
        ))
    }

    fn unfinished_dump(&self) -> Option<String> {
        let dump = match Afi::ALL.map(|afi| self.station.family_state(afi) == TableState::Whole) {
            [true, true] => return None,
            [false, true] => "IPv4 dump",
            [true, false] => "IPv6 dump",
            [false, false] => "first dump",
        };
        Some(format!("its {dump} has not ended yet"))
    }
}
