//! Each peer as a BGP neighbour, and as a source of SPAs and routes.

use std::net::IpAddr;
use std::time::Instant;

use savnet_codec::Safi;
use savnet_decision::{Gap, PeerSummary, Selected, TableState};

use super::Sessions;
use super::remarks::mark_accepted;
use super::spa_gaps::{Loss, UNFINISHED_TABLE};
use crate::Engine;
use crate::feeds::LiveTable;
use crate::knowledge::Acceptance;
use crate::peers::Peer;
use crate::report::{self, Source, SourceKind, SourceState};
use crate::words::join_if_any;

/// All that is known of one peer.
struct PeerView<'a> {
    peer: &'a Peer,
    session: savnet_session::Status,
    summary: PeerSummary,
    /// What is wrong with the SPAs of its present connection, the open losses first.
    losses: Vec<&'a Loss>,
}

/// Whether a gap is caused by what this peer sends on its present connection.
fn is_caused_by(gap: Gap, address: IpAddr) -> bool {
    match gap {
        Gap::FamilyNotCarried { peer }
        | Gap::Unreadable { peer, .. }
        | Gap::RouterIdConflict { peer } => peer == address,
        _ => false,
    }
}

impl PeerView<'_> {
    fn why_not_established(&self) -> Option<String> {
        let session = &self.session;
        if session.established.is_some() {
            return None;
        }
        match (&session.last_failure, &session.later_failure) {
            (None, _) => Some("it has not connected yet".into()),
            (Some(cause), None) => Some(cause.to_string()),
            (Some(cause), Some(later)) => Some(format!("{cause}; since then, {later}")),
        }
    }

    /// What keeps an established session from exchanging SPAs at all.
    fn misconfiguration(&self) -> Option<String> {
        let (terms, _) = self.session.established?;
        let wanted = &self.peer.config.session;
        if wanted.families.carries_spas() && !terms.dialect.families.carries_spas() {
            return Some(format!(
                "the peer does not offer the SAVNET family (SAFI {}) or savnet-vpn, so no SPAs are \
                 exchanged; use the same `savnet_safi` on both sides, or savnet-vpn if the peer does \
                 not run savnet",
                wanted.savnet_safi
            ));
        }
        if self.summary.distinguisher_conflicts > 0 {
            let problem = "it has other VPN routes with our route distinguisher, so our SPAs are \
                           withdrawn; change `vpn_rd_number` on all routers";
            return Some(problem.into());
        }
        None
    }

    fn describe_losses(&self, acceptance: Acceptance) -> Option<String> {
        let losses = self.losses.iter().filter(|loss| loss.acceptance == acceptance);
        let messages: Vec<_> = losses.map(|loss| loss.describe()).collect();
        join_if_any(&messages, "; also, ")
    }

    /// `None` for a peer that exchanges no SPAs.
    fn spa_state(&self) -> Option<SourceState> {
        let table = self.summary.table?;
        if !self.summary.has_whole_table {
            Some(table.into())
        } else if self.losses.is_empty() {
            Some(SourceState::Whole)
        } else {
            Some(SourceState::Partial)
        }
    }
}

impl Engine {
    fn views<'a>(
        &'a self,
        sessions: &'a Sessions,
        losses: &'a [Loss],
    ) -> impl Iterator<Item = PeerView<'a>> {
        self.peers.by_address.iter().filter_map(|(&address, peer)| {
            Some(PeerView {
                peer,
                session: sessions.get(&address).cloned().unwrap_or_default(),
                summary: self.peers.speaker.peer(address)?,
                losses: losses.iter().filter(|loss| is_caused_by(loss.gap, address)).collect(),
            })
        })
    }

    /// The selected SPAs, in no order. Convert them to [`report::Spas`] to report them.
    pub fn selected_spas(&self) -> Vec<Selected> {
        self.peers.speaker.selected().collect()
    }

    /// The state and the counters of each configured peer.
    pub fn peers(&self, sessions: &Sessions, now: Instant) -> report::Peers {
        let losses = self.losses();
        let views = self.views(sessions, &losses);
        report::Peers { peers: views.map(|view| self.report_peer(&view, now)).collect() }
    }

    fn report_peer(&self, view: &PeerView<'_>, now: Instant) -> report::Peer {
        let PeerView { peer, session, summary, .. } = view;
        let (terms, since) = session.established.unzip();
        let families = terms.map(|terms| terms.dialect.families).unwrap_or_default();
        let in_use = Safi::ALL.into_iter().filter(|&safi| families.has(safi));
        let last_failure = session.last_failure.as_ref().map(ToString::to_string);
        let fault = if terms.is_some() {
            view.misconfiguration().or(view.describe_losses(Acceptance::Open))
        } else {
            None
        };
        let ignored = summary.ignored.iter().map(|(cause, &count)| (cause.to_string(), count));
        report::Peer {
            address: peer.config.address(),
            asn: peer.config.session.peer_asn.0,
            state: session.state.to_string(),
            families: in_use.map(|safi| safi.to_string()).collect(),
            router_id: terms.map(|terms| terms.peer_id.0),
            uptime_seconds: since.map(|since| (now - since).as_secs()),
            times_established: session.times_established,
            updates_received: session.updates_received,
            spas_received: summary.received,
            spas_advertised: summary.advertised,
            spas_unreadable: summary.unreadable,
            routes_received: self.peers.unicast_table(peer).map_or(0, |table| table.routes),
            spa_table: view.spa_state(),
            ignored: ignored.collect(),
            last_error: fault.or(last_failure),
        }
    }

    /// Each peer as a source of SPAs, of unicast routes, or of both.
    pub(super) fn peer_sources(
        &self,
        sessions: &Sessions,
        losses: &[Loss],
        now: Instant,
    ) -> Vec<Source> {
        let mut sources = Vec::new();
        for view in self.views(sessions, losses) {
            sources.extend(self.spa_source(&view, now));
            if let Some(table) = self.peers.unicast_table(view.peer) {
                let mut source = self.feeds.live.report(&table, view.peer.last_event, now);
                if table.state != TableState::Whole {
                    source.problem = view.why_not_established().or(Some(UNFINISHED_TABLE.into()));
                }
                sources.push(source);
            }
        }
        sources
    }

    fn spa_source(&self, view: &PeerView<'_>, now: Instant) -> Option<Source> {
        let is_complete = view.summary.has_whole_table;
        let table = LiveTable {
            kind: SourceKind::Spa,
            address: view.peer.config.address(),
            state: if is_complete { TableState::Whole } else { view.summary.table? },
            routes: view.summary.received,
            complete_sizes: [None; 2],
        };
        let unfinished = if is_complete { None } else { Some(UNFINISHED_TABLE.into()) };
        let problem = view
            .why_not_established()
            .or(view.misconfiguration())
            .or(view.describe_losses(Acceptance::Open))
            .or(unfinished);
        Some(Source {
            state: view.spa_state()?,
            problem,
            note: view.describe_losses(Acceptance::Accepted).as_deref().map(mark_accepted),
            ..self.feeds.live.report(&table, view.peer.last_event, now)
        })
    }
}
