//! One router's decision process.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use ipnet::IpNet;
use savnet_codec::{
    Afi, Attributes, Community, Family, Message, Negotiated, RefreshKind, Spa, SpaKey,
};

use crate::export::AdjRibOut;
use crate::path::{Interner, Path, Shared};
use crate::peer::{Peer, carrier};
use crate::table::{Paths, Slot, Table};
use crate::{
    Change, Freshness, PeerPolicy, PeerSummary, Selected, SpeakerConfig, Step, TableState,
    TooManyPrefixes,
};

/// Holds this router's SPAs and its peers', selects among them, and decides who is sent what.
///
/// Tell it what happened with the `handle_*` methods. After each, take [`drain_changes`], call
/// [`poll_transmit`] for each peer that has room, and call [`handle_timeout`] at [`poll_timeout`].
/// A peer that is not polled costs one queued slot per SPA and delays no other. Calls that name an
/// unknown peer do nothing.
///
/// [`drain_changes`]: Self::drain_changes
/// [`poll_transmit`]: Self::poll_transmit
/// [`handle_timeout`]: Self::handle_timeout
/// [`poll_timeout`]: Self::poll_timeout
#[derive(Debug)]
pub struct Speaker {
    pub(crate) config: SpeakerConfig,
    pub(crate) table: Table,
    /// In the order of their addresses.
    pub(crate) peers: Vec<Peer>,
    interner: Interner,
    changes: Vec<Change>,
    selected_count: usize,
    local_table_whole: bool,
    /// Until when our End-of-RIB waits for peers.
    startup_ends: Option<Instant>,
    /// Whether our own SPAs are kept out of the VPN families.
    pub(crate) distinguisher_taken: bool,
}

impl Speaker {
    pub fn new(config: SpeakerConfig, now: Instant) -> Self {
        Self {
            startup_ends: Some(now + config.startup_wait),
            config,
            table: Table::default(),
            peers: Vec::new(),
            interner: Interner::default(),
            changes: Vec::new(),
            selected_count: 0,
            local_table_whole: false,
            distinguisher_taken: false,
        }
    }

    /// Takes a new configuration with the same router-id. It reports no changes, so the caller reads
    /// [`selected`](Self::selected) anew, and resets the sessions if the cluster-id or the VPN
    /// convention differs.
    pub fn reconfigure(&mut self, config: SpeakerConfig) {
        self.config = SpeakerConfig { router_id: self.config.router_id, ..config };
    }

    /// Adds a peer, or changes its policy. A new policy governs what is exchanged from then on, so
    /// the caller resets the session.
    pub fn set_peer(&mut self, address: IpAddr, policy: PeerPolicy) {
        let index = self.search(address).unwrap_or_else(|index| {
            self.peers.insert(index, Peer::new(address));
            index
        });
        if !policy.exchanges_spas {
            Afi::ALL.into_iter().for_each(|afi| self.apply(index, afi, Step::Flush));
        }
        self.peers[index].accepted = policy.accept_prefixes.iter().copied().collect();
        self.peers[index].policy = policy;
    }

    /// Forgets a peer and its SPAs.
    pub fn remove_peer(&mut self, address: IpAddr, now: Instant) {
        self.handle_down(address, true, now);
        if let Ok(index) = self.search(address) {
            self.peers.remove(index);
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
        self.insert(Path::new(shared, &spa), spa.key);
    }

    pub fn retract(&mut self, prefix: IpNet) {
        self.remove(None, SpaKey { origin: self.config.router_id, prefix });
    }

    /// Every SPA of this router's own has now been originated.
    pub fn handle_local_table_whole(&mut self) {
        if !std::mem::replace(&mut self.local_table_whole, true) {
            self.release_end_of_rib();
        }
    }

    pub fn handle_up(&mut self, address: IpAddr, terms: &Negotiated, now: Instant) {
        let Ok(index) = self.search(address) else { return };
        let peer = &mut self.peers[index];
        let mut out = AdjRibOut::new(*terms, address, peer.policy.reflector_client);
        self.table
            .slots()
            .for_each(|slot| out.consider(slot, &self.table[slot], self.distinguisher_taken));
        peer.out = Some(out);
        // A peer that lacks the family altogether leaves its table missing.
        let carried = Afi::ALL.map(|afi| carrier(terms, afi).is_some());
        for afi in Afi::ALL.into_iter().filter(|_| carried.contains(&true)) {
            self.peers[index].tables[afi as usize].handle_up(terms, now);
            if !carried[afi as usize] {
                self.follow(index, afi, Freshness::handle_end_of_rib);
            }
        }
        self.release_end_of_rib();
    }

    /// On an error, the caller ends the connection.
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
                self.peers[index].tables.iter_mut().for_each(|table| table.handle_update(now));
                return self.import(index, &terms, update);
            }
            Message::EndOfRib(family) if carries(family) => {
                self.follow(index, family.afi, Freshness::handle_end_of_rib);
            }
            Message::RouteRefresh(Some(refresh)) if refresh.kind == RefreshKind::Request => {
                out.refresh(refresh.family, &self.table);
            }
            Message::RouteRefresh(Some(refresh))
                if carries(refresh.family) && terms.enhanced_refresh =>
            {
                self.follow(index, refresh.family.afi, |table| table.handle_refresh(refresh.kind));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn handle_down(&mut self, address: IpAddr, hard_reset: bool, now: Instant) {
        let Ok(index) = self.search(address) else { return };
        if let Some(out) = self.peers[index].out.take() {
            out.forget(&mut self.table);
        }
        let stale_time = self.config.stale_time;
        for afi in Afi::ALL {
            self.follow(index, afi, |table| Some(table.handle_down(hard_reset, stale_time, now)));
        }
        self.peers[index].squatters.clear();
        self.review_distinguisher();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for index in 0..self.peers.len() {
            Afi::ALL
                .into_iter()
                .for_each(|afi| self.follow(index, afi, |table| table.handle_timeout(now)));
        }
        if self.startup_ends.take_if(|ends| *ends <= now).is_some() {
            self.release_end_of_rib();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let tables = self.peers.iter().flat_map(|peer| &peer.tables);
        tables.filter_map(Freshness::poll_timeout).chain(self.startup_ends).min()
    }

    /// Appends a bounded share of the messages that a peer is owed. It appends none only if none is.
    pub fn poll_transmit(&mut self, address: IpAddr, messages: &mut BytesMut) {
        if let Some(out) =
            self.search(address).ok().and_then(|index| self.peers[index].out.as_mut())
        {
            out.transmit(&mut self.table, &self.config, self.distinguisher_taken, messages);
        }
    }

    pub fn drain_changes(&mut self) -> impl Iterator<Item = Change> + use<> {
        std::mem::take(&mut self.changes).into_iter()
    }

    /// The selected SPAs, in no order.
    pub fn selected(&self) -> impl Iterator<Item = Selected> {
        let entries = self.table.slots().map(|slot| &self.table[slot]);
        entries.filter_map(|entry| {
            Some(entry.paths.first()?.selected(entry.key, &self.config.block_communities))
        })
    }

    pub fn selected_count(&self) -> usize {
        self.selected_count
    }

    pub fn peer(&self, address: IpAddr) -> Option<PeerSummary> {
        self.search(address).ok().map(|index| self.peers[index].summary())
    }

    /// The state of each SAVNET peer's table.
    pub fn tables(&self) -> impl Iterator<Item = (IpAddr, TableState)> {
        self.peers.iter().filter_map(|peer| Some((peer.address, peer.table_state()?)))
    }

    fn search(&self, address: IpAddr) -> Result<usize, usize> {
        self.peers.binary_search_by_key(&address, |peer| peer.address)
    }

    pub(crate) fn share(&mut self, attributes: Attributes, peer: Option<usize>) -> Arc<Shared> {
        let peer = peer.map(|index| &self.peers[index]);
        self.interner.intern(Shared {
            from: peer.map(|peer| peer.address),
            from_client: peer.is_some_and(|peer| peer.policy.reflector_client),
            attributes,
        })
    }

    /// Returns the path from the same source that `path` replaced.
    pub(crate) fn insert(&mut self, path: Path, key: SpaKey) -> Option<Path> {
        let slot = self.table.find_or_insert(key, path.fields);
        self.edit(slot, |paths| match position(paths, path.shared.from) {
            Some(index) => Some(std::mem::replace(&mut paths[index], path)),
            None => {
                paths.push(path);
                None
            }
        })
    }

    pub(crate) fn remove(&mut self, from: Option<IpAddr>, key: SpaKey) -> Option<Path> {
        let slot = self.table.find(key)?;
        self.edit(slot, |paths| Some(paths.swap_remove(position(paths, from)?)))
    }

    /// Changes an entry's paths, selects anew, and tells whoever must know.
    fn edit<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Paths) -> T) -> T {
        let entry = &mut self.table[slot];
        let old = entry.paths.first().cloned();
        let result = change(&mut entry.paths);
        if entry.paths.len() > 1 {
            entry.paths.sort_unstable_by_key(|path| Reverse(path.rank()));
        }
        if let Some(new) = entry.paths.first() {
            entry.last_fields = new.fields;
        }

        let new = entry.paths.first();
        let selected = |path: Option<&Path>| {
            path.map(|path| path.selected(entry.key, &self.config.block_communities))
        };
        let change = Change { old: selected(old.as_ref()), new: selected(new) };
        if change.old != change.new {
            self.selected_count =
                self.selected_count + usize::from(new.is_some()) - usize::from(old.is_some());
            self.changes.push(change);
        }
        if !old.zip(new).is_some_and(|(old, new)| old.exports_like(new)) {
            let outs = self.peers.iter_mut().filter_map(|peer| peer.out.as_mut());
            outs.for_each(|out| out.consider(slot, entry, self.distinguisher_taken));
        }
        self.table.release(slot);
        result
    }

    /// Tells one of a peer's tables of an event, and does what follows from it.
    fn follow(
        &mut self,
        index: usize,
        afi: Afi,
        event: impl FnOnce(&mut Freshness) -> Option<Step>,
    ) {
        if let Some(step) = event(&mut self.peers[index].tables[afi as usize]) {
            self.apply(index, afi, step);
            self.release_end_of_rib();
        }
    }

    pub(crate) fn apply(&mut self, index: usize, afi: Afi, step: Step) {
        let peer = &self.peers[index];
        let (from, lost) = (Some(peer.address), peer.out.is_none());
        let (mut held, mut marked) = (peer.held, peer.marked);
        for slot in self.table.slots() {
            if held == 0 || (step == Step::Sweep && marked == 0) {
                break;
            }
            let entry = &self.table[slot];
            let Some(at) =
                position(&entry.paths, from).filter(|_| Afi::of(entry.key.prefix) == afi)
            else {
                continue;
            };
            let was_marked = entry.paths[at].marked;
            if step == Step::Mark {
                marked += usize::from(!was_marked);
                self.edit(slot, |paths| (paths[at].marked, paths[at].stale) = (true, lost));
            } else if step == Step::Flush || was_marked {
                (held, marked) = (held - 1, marked - usize::from(was_marked));
                self.edit(slot, |paths| paths.swap_remove(at));
            }
        }
        (self.peers[index].held, self.peers[index].marked) = (held, marked);
    }

    /// Lets our End-of-RIB follow to each peer whose table from us is whole (RFC 4724 §4.1).
    fn release_end_of_rib(&mut self) {
        if !self.local_table_whole {
            return;
        }
        let missing = |peer: &&Peer| {
            self.startup_ends.is_some() && peer.table_state() == Some(TableState::Missing)
        };
        let awaited: Vec<_> = self
            .peers
            .iter()
            .filter(missing)
            .map(|peer| (peer.address, peer.policy.reflector_client))
            .collect();
        for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
            if !awaited.iter().any(|&(address, client)| out.reflects(address, client)) {
                out.end_first_table();
            }
        }
    }

    /// Keeps our SPAs out of the VPN families while a real VPN uses our route distinguisher.
    pub(crate) fn review_distinguisher(&mut self) {
        let taken = self.peers.iter().any(|peer| !peer.squatters.is_empty());
        if std::mem::replace(&mut self.distinguisher_taken, taken) == taken {
            return;
        }
        if taken {
            tracing::error!(
                "a VPN route that is no SPA uses our route distinguisher, so our SPAs are withdrawn \
                 from savnet-vpn peers; change bgp.vpn_rd_number on all routers"
            );
        }
        for slot in
            self.table.slots().filter(|&slot| self.table[slot].key.origin == self.config.router_id)
        {
            let outs = self.peers.iter_mut().filter_map(|peer| peer.out.as_mut());
            outs.for_each(|out| out.consider(slot, &self.table[slot], taken));
        }
    }
}

fn position(paths: &Paths, from: Option<IpAddr>) -> Option<usize> {
    paths.iter().position(|path| path.shared.from == from)
}
