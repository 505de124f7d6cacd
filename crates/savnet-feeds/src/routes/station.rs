//! The tables that one router reports by BMP.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use savnet_codec::Nlri;
use savnet_decision::{TableState, TooManyPrefixes};
use savnet_rules::{RibId, Routes};

use super::MAX_ROUTES;
use super::bmp::{BmpEvent, PeerKey, Report};
use super::unicast::apply_update;

/// BMP marks no end of the first dump. It has ended after this much silence; or this long after
/// each peer has sent an End-of-RIB; or, under constant churn, after this long in any case.
const QUIET_SPELL: Duration = Duration::from_secs(5);
const AFTER_END_OF_RIB: Duration = Duration::from_secs(1);
const LONGEST_DUMP: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
struct Peer {
    /// Before and after policy.
    ribs: [Option<RibId>; 2],
    ended: bool,
}

#[derive(Debug)]
struct Oddity {
    words: String,
    lost_routes: bool,
}

#[derive(Debug, Clone, Copy)]
struct Loading {
    started: Instant,
    heard: Instant,
    all_ended: Option<Instant>,
}

/// A lost connection's routes stay until the next one's first dump has ended, or until they expire.
#[derive(Debug, Default)]
pub struct Station {
    routes: Routes,
    peers: HashMap<PeerKey, Peer>,
    /// The last whole tables, while `routes` is not whole.
    stale: Option<(Routes, Instant)>,
    loading: Option<Loading>,
    state: TableState,
    only_withdrawals: Option<bool>,
    /// The worst of each peer, until the peer goes down.
    oddities: BTreeMap<PeerKey, Oddity>,
}

impl Station {
    pub fn state(&self) -> TableState {
        self.state
    }

    pub fn routes(&self) -> impl Iterator<Item = &Routes> {
        self.stale.iter().map(|(routes, _)| routes).chain([&self.routes])
    }

    /// Whether an unreadable UPDATE may have cost routes.
    pub fn is_damaged(&self) -> bool {
        self.oddities.values().any(|oddity| oddity.lost_routes)
    }

    /// What is odd about the feed, in words.
    pub fn oddity(&self) -> Option<&str> {
        let empty = self.state == TableState::Whole && self.routes.total() == 0;
        let cause = "the router reports no routes; for pre-policy monitoring, FRR needs `soft-reconfiguration inbound`";
        let worst = self.oddities.values().max_by_key(|oddity| oddity.lost_routes);
        (empty || self.only_withdrawals == Some(true))
            .then_some(cause)
            .or(worst.map(|oddity| &*oddity.words))
    }

    /// A new connection supersedes any that we still think alive.
    pub fn handle_connected(&mut self, stale_time: Duration, now: Instant) {
        self.handle_closed(stale_time, now);
        self.loading = Some(Loading { started: now, heard: now, all_ended: None });
    }

    pub fn handle_closed(&mut self, stale_time: Duration, now: Instant) {
        let old = std::mem::take(self);
        (self.stale, self.state) = match old.state {
            TableState::Whole => (Some((old.routes, now + stale_time)), TableState::Stale),
            state => (old.stale, state),
        };
    }

    /// On an error, the caller closes the connection.
    pub fn handle_events(
        &mut self,
        events: Vec<BmpEvent>,
        now: Instant,
    ) -> Result<(), TooManyPrefixes> {
        for BmpEvent(key, report) in events {
            match report {
                // Some routers send one for each table of a peer, so it clears nothing.
                Report::Up => _ = self.peers.entry(key).or_default(),
                Report::Down => {
                    self.oddities.remove(&key);
                    self.peers
                        .remove(&key)
                        .into_iter()
                        .flat_map(|peer| peer.ribs)
                        .flatten()
                        .for_each(|rib| self.routes.remove_rib(rib));
                }
                Report::EndOfRib => self.peers.entry(key).or_default().ended = true,
                Report::Routes { asn, post_policy, update } => {
                    let rib =
                        &mut self.peers.entry(key).or_default().ribs[usize::from(post_policy)];
                    let rib = *rib.get_or_insert_with(|| self.routes.add_rib(asn));
                    if apply_update(&mut self.routes, rib, &update) {
                        *self.only_withdrawals.get_or_insert(true) &=
                            update.announced.iter().all(Nlri::is_empty);
                    }
                }
                Report::Oddity { words, lost } => {
                    if lost || !self.oddities.contains_key(&key) {
                        self.oddities.insert(key, Oddity { words, lost_routes: lost });
                    }
                }
            }
            self.loading.iter_mut().for_each(|loading| loading.heard = now);
        }
        if let Some(loading) = &mut self.loading {
            let all_ended = !self.peers.is_empty() && self.peers.values().all(|peer| peer.ended);
            loading.all_ended = all_ended.then(|| loading.all_ended.unwrap_or(now));
        }
        if self.routes.total() > MAX_ROUTES { Err(TooManyPrefixes) } else { Ok(()) }
    }

    fn dump_ends(&self) -> Option<Instant> {
        let Loading { started, heard, all_ended } = self.loading?;
        all_ended
            .map(|at| at + AFTER_END_OF_RIB)
            .into_iter()
            .chain([heard + QUIET_SPELL, started + LONGEST_DUMP])
            .min()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.dump_ends().into_iter().chain(self.stale.as_ref().map(|&(_, expires)| expires)).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.dump_ends().is_some_and(|ends| ends <= now) {
            (self.state, self.loading, self.stale) = (TableState::Whole, None, None);
        } else if self.stale.take_if(|(_, expires)| *expires <= now).is_some() {
            self.state = TableState::Expired;
        }
    }
}
