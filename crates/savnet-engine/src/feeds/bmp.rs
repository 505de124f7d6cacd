//! A router that reports by BMP.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::routes::Station;

use super::live::{LiveTable, LiveTables};
use crate::report::{self, SourceKind, SourceState};
use crate::words::{join_if_any, list_few};
use crate::{Action, BmpNews};

#[derive(Debug, Default)]
pub(super) struct Router {
    pub(super) station: Station,
    /// When anything last happened on a connection. `None` until the router first connects.
    last_event: Option<Instant>,
    /// Why the last connection ended, while there is no new one.
    error: Option<String>,
}

impl Router {
    /// Whether the router has connected at any time since the start.
    pub(super) fn has_connected(&self) -> bool {
        self.last_event.is_some()
    }

    fn is_connected(&self) -> bool {
        self.has_connected() && self.error.is_none()
    }

    pub(super) fn handle(
        &mut self,
        address: IpAddr,
        news: BmpNews,
        stale_time: Duration,
        now: Instant,
    ) -> Option<Action> {
        let mut action = None;
        match news {
            BmpNews::Connected => {
                self.station.handle_connected(stale_time, now);
                tracing::info!(source = %address, "BMP connection established");
                self.error = None;
            }
            _ if !self.is_connected() => return None,
            BmpNews::Reports(reports) => {
                if self.station.handle_events(reports, now).is_err() {
                    let cause = "it sent more routes than the limit, so we closed the connection";
                    self.handle_closed(address, cause.into(), stale_time, now);
                    action = Some(Action::CloseBmp(address));
                }
            }
            BmpNews::Closed { cause } => self.handle_closed(address, cause, stale_time, now),
        }
        self.last_event = Some(now);
        action
    }

    fn handle_closed(
        &mut self,
        address: IpAddr,
        cause: String,
        stale_time: Duration,
        now: Instant,
    ) {
        tracing::warn!(source = %address, "BMP connection lost: {cause}");
        self.station.handle_closed(stale_time, now);
        self.error = Some(cause);
    }

    fn is_complete(&self, afi: Afi) -> bool {
        self.station.family_state(afi) == TableState::Whole
    }

    pub(super) fn table(&self, address: IpAddr) -> LiveTable {
        let size = |afi| self.station.routes().map(|routes| routes.total_family(afi)).sum();
        LiveTable {
            kind: SourceKind::Bmp,
            address,
            state: self.station.state(),
            routes: self.station.route_count(),
            complete_sizes: Afi::ALL.map(|afi| self.is_complete(afi).then(|| size(afi))),
        }
    }

    pub(super) fn report(
        &self,
        address: IpAddr,
        live: &LiveTables,
        now: Instant,
    ) -> report::Source {
        let table = self.table(address);
        let mut report = live.report(&table, self.last_event, now);
        if !self.has_connected() {
            let problem = "the router has not connected; set up BMP on it, or remove it from \
                           `bmp_routers`";
            report.problem = Some(problem.into());
            return report;
        }

        // Something unusual in the router's reports is a problem only if routes are missing.
        let anomaly = self.station.oddity().map(String::from);
        let mut notes = Vec::new();
        if table.routes == 0 {
            report.problem = self.describe_other_vrfs().or(anomaly).or(report.problem);
        } else if self.station.is_damaged() {
            report.state = report.state.max(SourceState::Partial);
            report.problem = anomaly;
        } else {
            notes.extend(anomaly);
        }
        notes.extend(self.describe_pre_policy_routes());

        report.note = join_if_any(&notes, "; ");
        report.problem = self.error.clone().or(report.problem).or(self.describe_unfinished_dump());
        report
    }

    fn describe_other_vrfs(&self) -> Option<String> {
        let vrfs = self.station.other_vrfs();
        if vrfs.is_empty() {
            return None;
        }
        Some(format!(
            "it has no routes in the table that we read, but reports the VRFs {}; set `bmp_vrf` to \
             the one to use",
            list_few(vrfs.iter())
        ))
    }

    fn describe_pre_policy_routes(&self) -> Option<String> {
        let peers = self.station.peers_before_policy();
        if peers.is_empty() {
            return None;
        }
        Some(format!(
            "the routes of {} are from before the router's policy, so a route that the router \
             rejects still widens allowlists, and a customer's rejected route can let our own \
             addresses in; configure post-policy monitoring on the router",
            list_few(peers.iter())
        ))
    }

    fn describe_unfinished_dump(&self) -> Option<String> {
        let routes = match Afi::ALL.map(|afi| self.is_complete(afi)) {
            [true, true] => return None,
            [false, true] => "IPv4 routes",
            [true, false] => "IPv6 routes",
            [false, false] => "routes",
        };
        Some(format!("it has not finished sending its {routes} yet"))
    }
}
