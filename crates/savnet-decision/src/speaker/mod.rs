//! One router's decision process.
//!
//! This file takes the events. The submodules hold the other methods of [`Speaker`], by topic.

mod edit;
mod gaps;
mod import;
mod learned;
mod origins;
mod twin;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;
use savnet_codec::{
    Afi, Attributes, Community, Family, Message, Negotiated, Nlri, RefreshKind, Spa, SpaKey,
};

use crate::carrier::carrier;
use crate::conflicts::Conflicts;
use crate::export::AdjRibOut;
use crate::origins::Origins;
use crate::path::{Fields, Interner, Path};
use crate::peer::{Awaited, Peer};
use crate::table::Table;
use crate::twin::{Superseded, Twin};
use crate::{
    Change, Freshness, LearnedChange, PeerPolicy, PeerSummary, Selected, SpeakerConfig, Step,
    TableState, TooManyPrefixes,
};

/// How many peers a [`Speaker`] can have.
pub const MAX_PEERS: usize = u16::MAX as usize;

/// Our End-of-RIB stops waiting for a restarting peer that has been silent for this long.
const RESTARTING_PEER_SILENCE: Duration = Duration::from_secs(2);
/// A peer whose routes keep changing is never silent, so the wait ends after this long in any case.
const RESTARTING_PEER_LIMIT: Duration = Duration::from_secs(10);

/// Holds this router's SPAs and its peers', selects among them, and decides who is sent what.
///
/// Tell it what happened with the `handle_*` methods. After each, take [`drain_changes`] or
/// [`drain_learned`], call [`poll_transmit`] for each peer that has room, and call
/// [`handle_timeout`] at [`poll_timeout`]. A peer that is not polled costs one queued slot per SPA
/// and delays no other. Calls that name an unknown peer do nothing.
///
/// [Presence SPAs](Spa::presence) are selected and reflected like any other. They show only in
/// [`gaps`](Self::gaps).
///
/// [`drain_learned`]: Self::drain_learned
/// [`drain_changes`]: Self::drain_changes
/// [`poll_transmit`]: Self::poll_transmit
/// [`handle_timeout`]: Self::handle_timeout
/// [`poll_timeout`]: Self::poll_timeout
#[derive(Debug)]
pub struct Speaker {
    config: SpeakerConfig,
    table: Table,
    /// In the order of their addresses.
    peers: Vec<Peer>,
    origins: Origins,
    twin: Twin,
    superseded: Superseded,
    gaps_changed: bool,
    interner: Interner,
    changes: Vec<Change>,
    learned_changes: Vec<LearnedChange>,
    selected_count: usize,
    /// Whether all of our own SPAs have been originated.
    local_table_complete: bool,
    /// Until when a further reflector may pass on an earlier process's SPAs as current.
    old_copies_until: Option<Instant>,
    /// Until when our End-of-RIB waits for peers.
    startup_ends: Option<Instant>,
    /// Whether our own SPAs are kept out of the VPN families.
    distinguisher_taken: bool,
}

impl Speaker {
    pub fn new(config: SpeakerConfig, now: Instant) -> Self {
        Self {
            old_copies_until: None,
            startup_ends: Some(now + config.startup_wait),
            config,
            table: Table::default(),
            peers: Vec::new(),
            interner: Interner::default(),
            origins: Origins::default(),
            twin: Twin::None,
            superseded: Superseded::default(),
            gaps_changed: true,
            changes: Vec::new(),
            learned_changes: Vec::new(),
            selected_count: 0,
            local_table_complete: false,
            distinguisher_taken: false,
        }
    }

    /// Takes a new configuration with the same router-id. It reports no changes, so the caller reads
    /// [`selected`](Self::selected) or [`learned`](Self::learned) anew, and resets the sessions if
    /// the cluster-id or the VPN convention differs.
    pub fn reconfigure(&mut self, config: SpeakerConfig) {
        self.config = SpeakerConfig { router_id: self.config.router_id, ..config };
        for table in self.peers.iter_mut().flat_map(|peer| &mut peer.tables) {
            table.set_times(self.config.stale_time, self.config.startup_wait);
        }
    }

    /// Adds a peer, or changes its policy. A new policy applies at once to the SPAs that we hold
    /// from the peer. For all else the caller resets the session, and reads
    /// [`learned`](Self::learned) anew. A peer beyond [`MAX_PEERS`] stays unknown.
    pub fn set_peer(&mut self, address: IpAddr, policy: PeerPolicy) {
        if self.peers.len() == MAX_PEERS && self.find_peer(address).is_none() {
            return;
        }
        let index = self.search(address).unwrap_or_else(|index| {
            self.peers.insert(index, Peer::new(address));
            index
        });
        let peer = &mut self.peers[index];
        for table in &mut peer.tables {
            table.set_times(self.config.stale_time, self.config.startup_wait);
        }

        peer.accepted = policy.accept_prefixes.iter().copied().collect();
        let old = std::mem::replace(&mut peer.policy, policy);
        if old.accept_prefixes != peer.policy.accept_prefixes {
            self.origins.outdate_all();
        }
        self.gaps_changed = true;
        if !peer.policy.exchanges_spas {
            for afi in Afi::ALL {
                self.apply(index, afi, Step::Flush);
            }
        } else if peer.policy != old && peer.origins().next().is_some() {
            self.apply_policy(index);
        }
    }

    /// Forgets a peer and its SPAs. The origins that we learned through it stay known.
    pub fn remove_peer(&mut self, address: IpAddr, now: Instant) {
        self.handle_down(address, true, now);
        self.review_origins();
        if let Ok(index) = self.search(address) {
            self.peers.remove(index);
            self.origins.outdate_all();
            self.release_end_of_rib();
        }
    }

    /// Advertises an SPA of this router, in place of any with its prefix. Its origin becomes our
    /// router-id (§5.1.1).
    pub fn originate(&mut self, mut spa: Spa, communities: Vec<Community>) {
        spa.key.origin = self.config.router_id;
        let mut attributes = Attributes::default();
        attributes.communities = communities;
        let shared = self.share(attributes, None);
        let mut path = Path::new(shared, &spa);
        if spa.key.is_presence() {
            path.age = self.own_presence_age();
        }

        let replaced = self.insert(path, spa.key);
        if replaced.is_some_and(|old| old.fields != Fields::of(&spa)) {
            self.superseded.insert(spa.key.prefix);
        }
        for peer in &mut self.peers {
            if peer.conflicts.is_confirmed() {
                self.gaps_changed = true;
            }
            peer.conflicts.handle_originated(spa.key.prefix, Fields::of(&spa));
        }
    }

    /// Withdraws this router's SPA for `prefix`.
    pub fn retract(&mut self, prefix: IpNet) {
        self.superseded.insert(prefix);
        self.remove_own(SpaKey { origin: self.config.router_id, prefix });
    }

    /// Every SPA of this router's own has now been originated.
    pub fn handle_local_table_whole(&mut self) {
        if !self.local_table_complete {
            self.local_table_complete = true;
            self.release_end_of_rib();
        }
    }

    /// The session with a peer is established. The peer is now owed our table.
    pub fn handle_up(&mut self, address: IpAddr, terms: &Negotiated, now: Instant) {
        let Ok(index) = self.search(address) else { return };
        let peer = &mut self.peers[index];
        peer.out = Some(AdjRibOut::new(
            *terms,
            address,
            &peer.policy,
            &self.table,
            self.distinguisher_taken,
        ));
        peer.id = Some(terms.peer_id);
        peer.logged.clear();
        peer.refused.clear();
        self.gaps_changed = true;

        if terms.restart.is_some_and(|restart| restart.restarting) && !peer.has_given_table {
            peer.awaited = Awaited::WhileSending {
                until: now + RESTARTING_PEER_SILENCE,
                at_most_until: now + RESTARTING_PEER_LIMIT,
            };
        }
        // The table of a family that the connection does not carry stays missing or stale.
        for afi in Afi::ALL.into_iter().filter(|&afi| carrier(terms, afi).is_some()) {
            peer.tables[afi as usize].handle_up(terms, now);
        }
        self.release_end_of_rib();
    }

    /// Takes an UPDATE, an End-of-RIB or a ROUTE-REFRESH. On an error, the caller ends the
    /// connection.
    pub fn handle_message(
        &mut self,
        address: IpAddr,
        message: &Message,
        now: Instant,
    ) -> Result<(), TooManyPrefixes> {
        let Ok(index) = self.search(address) else { return Ok(()) };
        let Some(out) = &mut self.peers[index].out else { return Ok(()) };
        let terms = out.terms;
        let carries = |family: Family| carrier(&terms, family.afi) == Some(family);
        match *message {
            Message::Update(ref update) => {
                let peer = &mut self.peers[index];
                for table in &mut peer.tables {
                    table.handle_routes(update.announced.iter().map(Nlri::len).sum(), now);
                }
                if let Awaited::WhileSending { until, at_most_until } = &mut peer.awaited {
                    *until = (now + RESTARTING_PEER_SILENCE).min(*at_most_until);
                }
                return self.import(index, &terms, update, now);
            }
            Message::EndOfRib(family) if carries(family) => {
                self.handle_table_event(index, family.afi, Freshness::handle_end_of_rib);
            }
            Message::RouteRefresh(Some(refresh)) if refresh.kind == RefreshKind::Request => {
                out.refresh(refresh.family, &self.table);
            }
            Message::RouteRefresh(Some(refresh))
                if carries(refresh.family) && terms.enhanced_refresh =>
            {
                self.handle_table_event(index, refresh.family.afi, |table| {
                    table.handle_refresh(refresh.kind)
                });
            }
            _ => {}
        }
        Ok(())
    }

    /// The session with a peer has ended. Its SPAs stay as stale, unless `hard_reset` drops them.
    pub fn handle_down(&mut self, address: IpAddr, hard_reset: bool, now: Instant) {
        let Ok(index) = self.search(address) else { return };
        let peer = &self.peers[index];
        // Part of a table can add to the origins behind a peer, but cannot show that they are all.
        let origins_were_known = match peer.out {
            Some(_) if peer.has_complete_table() => {
                self.knows_origins_of(peer) && !self.is_hidden_by_duplicate_id(peer)
            }
            Some(_) => {
                peer.origins_were_known
                    && peer.origins().all(|origin| self.origins.contains(origin))
            }
            None => peer.origins_were_known,
        };

        let peer = &mut self.peers[index];
        peer.origins_were_known = origins_were_known;
        peer.awaited = Awaited::UntilEndOfRib;
        peer.conflicts = Conflicts::default();
        peer.distinguisher_conflicts.clear();
        if let Some(out) = peer.out.take() {
            out.forget(&mut self.table);
        }

        let stale_time = self.config.stale_time;
        for afi in Afi::ALL {
            self.handle_table_event(index, afi, |table| {
                Some(table.handle_down(hard_reset, stale_time, now))
            });
        }
        self.review_distinguisher();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let mut wait_ended = self.startup_ends.take_if(|ends| *ends <= now).is_some();
        for index in 0..self.peers.len() {
            for afi in Afi::ALL {
                self.handle_table_event(index, afi, |table| table.handle_timeout(now));
            }
            let peer = &mut self.peers[index];
            if matches!(peer.awaited, Awaited::WhileSending { until, .. } if until <= now) {
                peer.awaited = Awaited::NoLonger;
                wait_ended = true;
            }
            if peer.conflicts.handle_timeout(now) {
                self.gaps_changed = true;
                tracing::error!(
                    peer = %peer.address,
                    "the peer sends SPAs with our router-id that we do not advertise: either another \
                     router has the same `router_id`, or a reflector that lost its session with us \
                     still has old copies"
                );
            }
        }
        self.review_twin(now);
        if wait_ended {
            self.release_end_of_rib();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let of_peers = self.peers.iter().filter_map(Peer::poll_timeout);
        of_peers.chain(self.startup_ends).chain(self.twin.poll_timeout()).min()
    }

    /// Appends the next batch of the messages that a peer is owed. If nothing is appended, the peer
    /// is owed nothing.
    pub fn poll_transmit(&mut self, address: IpAddr, messages: &mut BytesMut) {
        let Ok(index) = self.search(address) else { return };
        if let Some(out) = &mut self.peers[index].out {
            out.transmit(&mut self.table, &self.config, messages);
        }
    }

    /// How [`selected`](Self::selected) has changed since the last call, under
    /// [`Reporting::Selected`](crate::Reporting::Selected).
    pub fn drain_changes(&mut self) -> impl Iterator<Item = Change> + use<> {
        std::mem::take(&mut self.changes).into_iter()
    }

    /// The selected SPAs, in no order.
    pub fn selected(&self) -> impl Iterator<Item = Selected> {
        let entries = self.table.slots().map(|slot| &self.table[slot]);
        entries.filter(|entry| !entry.key().is_presence()).filter_map(|entry| {
            Some(entry.paths.first()?.selected(entry.key(), &self.config.block_communities))
        })
    }

    pub fn selected_count(&self) -> usize {
        self.selected_count
    }

    pub fn peer(&self, address: IpAddr) -> Option<PeerSummary> {
        self.find_peer(address).map(Peer::summary)
    }

    /// The state of each SAVNET peer's table.
    pub fn tables(&self) -> impl Iterator<Item = (IpAddr, TableState)> {
        self.peers.iter().filter_map(|peer| Some((peer.address, peer.table_state()?)))
    }

    fn search(&self, address: IpAddr) -> Result<usize, usize> {
        self.peers.binary_search_by_key(&address, |peer| peer.address)
    }

    fn find_peer(&self, address: IpAddr) -> Option<&Peer> {
        self.search(address).ok().map(|index| &self.peers[index])
    }

    /// Tells one of a peer's tables of an event, and does what follows from it.
    fn handle_table_event(
        &mut self,
        index: usize,
        afi: Afi,
        event: impl FnOnce(&mut Freshness) -> Option<Step>,
    ) {
        let Some(step) = event(&mut self.peers[index].tables[afi as usize]) else { return };
        self.gaps_changed = true;
        for origin in self.peers[index].origins().collect::<Vec<_>>() {
            self.origins.outdate(origin);
            // An origin that is stale in a new table was not lost with the old one.
            if step == Step::Sweep {
                self.renew_gap(origin, afi);
            }
        }
        // The origins must be reviewed first. While the peer still counts as a way to an origin, its
        // stale copies would seem contradicted.
        if step == Step::Mark {
            self.review_origins();
        }
        self.apply(index, afi, step);

        let peer = &mut self.peers[index];
        if peer.has_complete_table() {
            peer.has_given_table = true;
            peer.awaited = Awaited::NoLonger;
        }
        self.release_end_of_rib();
    }

    /// Queues our End-of-RIB for each peer whose table from us is complete (RFC 4724 §4.1).
    fn release_end_of_rib(&mut self) {
        if !self.local_table_complete {
            return;
        }
        let is_awaited = |peer: &&Peer| {
            self.startup_ends.is_some()
                && peer.policy.exchanges_spas
                && !peer.has_given_table
                && peer.awaited != Awaited::NoLonger
        };
        let awaited: Vec<_> = self
            .peers
            .iter()
            .filter(is_awaited)
            .map(|peer| (peer.address, peer.policy.reflector_client))
            .collect();

        for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
            if !awaited.iter().any(|&(address, client)| out.reflects(address, client)) {
                out.end_first_table();
            }
        }
    }

    /// Keeps our SPAs out of the VPN families while a real VPN uses our route distinguisher.
    fn review_distinguisher(&mut self) {
        let taken = self.peers.iter().any(|peer| !peer.distinguisher_conflicts.is_empty());
        if self.distinguisher_taken == taken {
            return;
        }
        self.distinguisher_taken = taken;
        if taken {
            tracing::error!(
                "a VPN route that is not an SPA uses our route distinguisher, so our SPAs are \
                 withdrawn from savnet-vpn peers; change bgp.vpn_rd_number on all routers"
            );
        }

        for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
            out.distinguisher_taken = taken;
        }
        for slot in self.table.slots() {
            let entry = &self.table[slot];
            if entry.key().origin != self.config.router_id {
                continue;
            }
            for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
                out.consider(slot, entry);
            }
        }
    }
}
