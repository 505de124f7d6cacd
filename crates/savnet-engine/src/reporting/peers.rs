//! Each peer as a BGP neighbour, and as a source of SPAs and routes.

use std::net::IpAddr;
use std::time::Instant;

use savnet_codec::Safi;
use savnet_decision::{Gap, PeerSummary, Selected, TableState};

use super::Sessions;
use super::gaps::Loss;
use crate::Engine;
use crate::feeds::LiveTable;
use crate::peers::Neighbor;
use crate::report::{Peer, Peers, Source, SourceKind, SourceState};

/// All that is known of one peer.
struct View<'a> {
    neighbor: &'a Neighbor,
    session: savnet_session::Status,
    summary: PeerSummary,
    /// What is wrong with the SPAs of its present connection, the open losses first.
    losses: Vec<&'a Loss>,
}

fn is_fault_of(gap: Gap, address: IpAddr) -> bool {
    matches!(gap,
        Gap::FamilyNotCarried { peer } | Gap::Unreadable { peer, .. } | Gap::RouterIdConflict { peer }
        if peer == address)
}

impl View<'_> {
    fn why_not_established(&self) -> Option<String> {
        let session = &self.session;
        match (&session.last_failure, &session.later_failure) {
            _ if session.established.is_some() => None,
            (None, _) => Some("it has not connected yet".into()),
            (Some(cause), None) => Some(cause.to_string()),
            (Some(cause), Some(later)) => Some(format!("{cause}; since then, {later}")),
        }
    }

    /// What keeps an established session from exchanging SPAs at all.
    fn misconfiguration(&self) -> Option<String> {
        let (terms, _) = self.session.established?;
        let wanted = &self.neighbor.config.session;
        if wanted.families.carries_spas() && !terms.dialect.families.carries_spas() {
            return Some(format!(
                "the peer does not offer the SAVNET family (SAFI {}) or savnet-vpn, so no SPA is \
                 exchanged",
                wanted.savnet_safi
            ));
        }
        (self.summary.distinguisher_conflicts > 0).then(|| {
            "it has VPN routes under our route distinguisher, so our SPAs are withdrawn; change \
             `vpn_rd_number`"
                .into()
        })
    }

    fn describe_losses(&self, accepted: bool) -> Option<String> {
        let losses = self.losses.iter().filter(|loss| loss.accepted == accepted);
        let words: Vec<_> = losses.map(|loss| loss.describe()).collect();
        (!words.is_empty()).then(|| words.join("; also, "))
    }

    fn spa_state(&self) -> Option<SourceState> {
        let table = self.summary.table?;
        Some(match (self.summary.has_whole_table, self.losses.is_empty()) {
            (true, true) => SourceState::Whole,
            (true, false) => SourceState::Partial,
            (false, _) => table.into(),
        })
    }
}

const UNFINISHED: &str = "its table has not arrived whole yet";

impl Engine {
    fn views<'a>(
        &'a self,
        sessions: &'a Sessions,
        losses: &'a [Loss],
    ) -> impl Iterator<Item = View<'a>> {
        self.peers.neighbors.iter().filter_map(|(&address, neighbor)| {
            Some(View {
                neighbor,
                session: sessions.get(&address).cloned().unwrap_or_default(),
                summary: self.peers.speaker.peer(address)?,
                losses: losses.iter().filter(|loss| is_fault_of(loss.gap, address)).collect(),
            })
        })
    }

    /// The selected SPAs, in no order. They make a [`Spas`](crate::report::Spas).
    pub fn selected_spas(&self) -> Vec<Selected> {
        self.peers.speaker.selected().collect()
    }

    pub fn peers(&self, sessions: &Sessions, now: Instant) -> Peers {
        let losses = self.losses();
        Peers { peers: self.views(sessions, &losses).map(|view| self.peer(&view, now)).collect() }
    }

    fn peer(&self, view: &View<'_>, now: Instant) -> Peer {
        let View { neighbor, session, summary, .. } = view;
        let (terms, since) = session.established.unzip();
        let families = terms.map(|terms| terms.dialect.families).unwrap_or_default();
        let in_use = Safi::ALL.into_iter().filter(|&safi| families.has(safi));
        let last_failure = session.last_failure.as_ref().map(ToString::to_string);
        let fault = terms.and_then(|_| view.misconfiguration().or(view.describe_losses(false)));
        Peer {
            address: neighbor.config.address(),
            asn: neighbor.config.session.peer_asn.0,
            state: session.state.to_string(),
            families: in_use.map(|safi| safi.to_string()).collect(),
            router_id: terms.map(|terms| terms.peer_id.0),
            uptime_seconds: since.map(|since| (now - since).as_secs()),
            times_established: session.times_established,
            updates_received: session.updates_received,
            spas_received: summary.received,
            spas_advertised: summary.advertised,
            spas_unreadable: summary.unreadable,
            routes_received: self.peers.unicast_table(neighbor).map_or(0, |table| table.routes),
            spa_table: view.spa_state(),
            ignored: summary.ignored.iter().map(|(cause, &n)| (cause.to_string(), n)).collect(),
            last_error: fault.or(last_failure),
        }
    }

    pub(super) fn peer_sources(
        &self,
        sessions: &Sessions,
        losses: &[Loss],
        now: Instant,
    ) -> Vec<Source> {
        let mut sources = Vec::new();
        for view in self.views(sessions, losses) {
            sources.extend(self.spa_source(&view, now));
            if let Some(table) = self.peers.unicast_table(view.neighbor) {
                let mut source = self.feeds.live.report(&table, view.neighbor.last_heard, now);
                if table.state != TableState::Whole {
                    source.problem = view.why_not_established().or(Some(UNFINISHED.into()));
                }
                sources.push(source);
            }
        }
        sources
    }

    fn spa_source(&self, view: &View<'_>, now: Instant) -> Option<Source> {
        let complete = view.summary.has_whole_table;
        let table = LiveTable {
            kind: SourceKind::Spa,
            address: view.neighbor.config.address(),
            state: if complete { TableState::Whole } else { view.summary.table? },
            routes: view.summary.received,
            complete: [None; 2],
        };
        let problem = view
            .why_not_established()
            .or(view.misconfiguration())
            .or(view.describe_losses(false))
            .or((!complete).then(|| UNFINISHED.into()));
        Some(Source {
            state: view.spa_state()?,
            problem,
            note: view.describe_losses(true).map(|words| format!("{words} (accepted)")),
            ..self.feeds.live.report(&table, view.neighbor.last_heard, now)
        })
    }
}
