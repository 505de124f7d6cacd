//! Keeps the state of each known origin up to date with the table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use savnet_codec::{Afi, RouterId, Spa};

use super::Speaker;
use crate::origins::{Reachability, Way};
use crate::path::Path;
use crate::peer::Peer;
use crate::{Presence, Reporting, TableState};

impl Speaker {
    /// Expects SPAs from a router, as if its presence SPA had come and gone. This carries the
    /// known origins across a restart.
    pub fn expect_origin(&mut self, origin: RouterId) {
        if origin != self.config.router_id && self.origins.insert(origin) {
            self.gaps_changed = true;
        }
    }

    /// If the origin is not current, its gap becomes a new one, which nobody has accepted yet.
    pub(super) fn renew_gap(&mut self, origin: RouterId, afi: Afi) {
        let Some(by_afi) = self.origins.get_mut(origin) else { return };
        let reach = &mut by_afi[afi as usize];
        if reach.presence != Presence::Current {
            reach.serial += 1;
            self.gaps_changed = true;
        }
    }

    /// The routers from which a presence SPA has come, in order.
    pub fn known_origins(&self) -> impl Iterator<Item = RouterId> {
        self.origins.iter()
    }

    /// Whether a [gap](Self::gaps) would show if this router fell silent: it is a known origin, or
    /// a peer.
    pub fn would_miss(&self, origin: RouterId) -> bool {
        self.origins.contains(origin) || self.peers.iter().any(|peer| peer.id == Some(origin))
    }

    /// The routers whose SPAs are in a complete table, but whose loss would leave no gap.
    pub fn origins_without_presence(&self) -> BTreeSet<RouterId> {
        let peers = self.peers.iter().filter(|peer| peer.has_complete_table());
        peers.flat_map(Peer::origins).filter(|&origin| !self.would_miss(origin)).collect()
    }

    /// Whether [`known_origins`](Self::known_origins) has changed since the last call.
    pub fn take_origins_changed(&mut self) -> bool {
        self.origins.take_membership_changed()
    }

    /// Stops expecting the routers whose presence SPA is absent in both families, and returns them.
    pub fn forget_absent_origins(&mut self) -> Vec<RouterId> {
        self.review_origins();
        let forgotten = self.origins.remove_absent();
        if !forgotten.is_empty() {
            self.gaps_changed = true;
        }
        forgotten
    }

    /// Brings each origin's reachability up to date, and with it what the origin's SPAs may block.
    ///
    /// That can take a pass over the table, so it is done once for many events.
    pub(super) fn review_origins(&mut self) {
        let mut changed = BTreeMap::new();
        for origin in self.origins.take_outdated() {
            let Some(old) = self.origins.get(origin) else { continue };
            let new = Afi::ALL.map(|afi| self.reachability(origin, afi, &old[afi as usize]));
            if new != *old {
                changed.insert(origin, new);
                self.gaps_changed = true;
            }
        }

        let mut before = Vec::new();
        if self.config.reporting == Reporting::Learned && !changed.is_empty() {
            let slots = self.table.slots();
            let affected =
                slots.filter(|&slot| changed.contains_key(&self.table[slot].key().origin));
            before.extend(affected.map(|slot| (slot, self.copies(slot))));
        }
        self.origins.update(changed);
        for (slot, copies) in before {
            self.report_copies(slot, &copies);
        }
    }

    fn reachability(&self, origin: RouterId, afi: Afi, old: &Reachability) -> Reachability {
        let slot = self.table.find(Spa::presence(origin, afi).key);
        let paths = slot.map_or(&[][..], |slot| &self.table[slot].paths);
        let has_complete_table = |address: &IpAddr| {
            let peer = self.find_peer(*address);
            peer.is_some_and(|peer| peer.tables[afi as usize].state() == TableState::Whole)
        };
        // A doubted copy counts here. Its peer has a gap of its own, which names the real cause.
        let live = paths.iter().filter(|path| !path.is_kept_for_lost_peer());
        let way = |path: &Path| {
            let peer = path.shared.from.filter(has_complete_table)?;
            Some(Way { peer, cluster_list: path.shared.attributes.cluster_list.clone() })
        };
        let mut ways: Vec<_> = live.filter_map(way).collect();
        ways.sort_unstable();

        let mut past_peers = old.past_peers.clone();
        past_peers.extend(ways.iter().map(|way| way.peer));
        past_peers.sort_unstable();
        past_peers.dedup();

        // A past peer is replaced if some current peer accepts every prefix that it accepted.
        let is_replaced = |past: &Peer| {
            let mut current = ways.iter().filter_map(|way| self.find_peer(way.peer));
            current.any(|current| current.accepts_all_of(past))
        };
        let mut past = past_peers.iter().filter_map(|&address| self.find_peer(address));
        let presence = if paths.is_empty() {
            Presence::Absent
        } else if ways.is_empty() {
            Presence::Stale
        } else if past.all(is_replaced) {
            Presence::Current
        } else {
            Presence::Filtered
        };
        Reachability { ways, past_peers, presence, serial: old.serial }
    }
}
