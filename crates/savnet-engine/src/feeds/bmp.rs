//! A router that may report by BMP.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_decision::TableState;
use savnet_feeds::routes::Station;
use savnet_rules::Routes;

use super::live::{LiveTable, LiveTables};
use crate::report::{self, SourceKind};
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
        let routes = self.station.routes().map(Routes::total).max().unwrap_or(0);
        LiveTable { kind: SourceKind::Bmp, address, state: self.station.state(), routes }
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
            report.problem = Some("no router has connected".into());
            return report;
        }
        let oddity = self.station.oddity().map(String::from);
        if self.station.is_damaged() || table.routes == 0 {
            report.problem = oddity.or(report.problem);
        } else {
            report.note = oddity;
        }
        let unfinished =
            (table.state != TableState::Whole).then_some("its first dump has not ended yet");
        report.problem = self.error.clone().or(report.problem).or(unfinished.map(String::from));
        report
    }
}
