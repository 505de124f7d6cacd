//! Finds the [`Gap`]s: every reason to think that an SPA is missing.

use std::collections::BTreeSet;
use std::net::IpAddr;

use savnet_codec::{Afi, RouterId, SpaKey};

use super::Speaker;
use crate::peer::Peer;
use crate::{Gap, Presence, TableState};

impl Speaker {
    /// Why the learned SPAs of a family may be incomplete, as of the last
    /// [`drain_learned`](Self::drain_learned). Without a gap, they are complete.
    pub fn gaps(&self, afi: Afi) -> impl Iterator<Item = Gap> {
        let peers = self.peers.iter().filter(|peer| peer.policy.exchanges_spas);
        let of_peers = peers.flat_map(move |peer| self.peer_gaps(peer, afi));
        let twin = (self.has_twin() && !self.has_conflict()).then_some(Gap::Twin);
        let origins = self.origins.gaps(afi).chain(self.stale_unknown_origins());
        of_peers.chain(twin).chain(origins)
    }

    fn peer_gaps(&self, peer: &Peer, afi: Afi) -> impl Iterator<Item = Gap> + use<> {
        let address = peer.address;
        let latest_unreadable = peer.unreadable[afi as usize].latest();
        let unreadable = latest_unreadable.map(|(cause, serial)| Gap::Unreadable {
            peer: address,
            cause,
            serial,
        });
        let conflict =
            peer.conflicts.is_confirmed().then_some(Gap::RouterIdConflict { peer: address });
        [self.table_gap(peer, afi), unreadable, conflict].into_iter().flatten()
    }

    /// A reflector has lost these routers before their presence SPAs came, as happens to one that
    /// is over its `max_prefixes`. What the reflector kept may be any part of their tables.
    fn stale_unknown_origins(&self) -> impl Iterator<Item = Gap> {
        let is_lost = |&origin: &RouterId| {
            !self.origins.contains(origin)
                && !self.peers.iter().any(|peer| peer.has_live_spas_of(origin))
        };
        let stale = self.peers.iter().flat_map(Peer::stale_origins);
        let lost: BTreeSet<_> = stale.filter(is_lost).collect();
        lost.into_iter().map(|origin| Gap::Origin { origin, presence: Presence::Stale, serial: 0 })
    }

    /// Whether [`gaps`](Self::gaps) may have changed since the last call. Listing them takes time in
    /// proportion to the peers and origins, which most UPDATEs should not cost.
    pub fn take_gaps_changed(&mut self) -> bool {
        std::mem::take(&mut self.gaps_changed)
    }

    /// Whether every peer has given its table in each family that its connection carries, at some
    /// time since the start.
    pub fn has_heard_every_peer(&self) -> bool {
        self.peers.iter().all(|peer| !peer.policy.exchanges_spas || peer.has_given_table)
    }

    /// The SPAs that are missing only because of a peer's `accept_prefixes`, up to 4,096 for each
    /// peer. That is the operator's choice, so it is not a gap.
    pub fn refused(&self) -> impl Iterator<Item = (IpAddr, SpaKey)> {
        let is_missing = |key: &&SpaKey| {
            self.table.find(**key).is_none_or(|slot| self.table[slot].paths.is_empty())
        };
        self.peers.iter().flat_map(move |peer| {
            peer.refused.iter().filter(is_missing).map(|&key| (peer.address, key))
        })
    }

    /// A peer is only a path. Where we know all the origins behind it, the loss of its table is a
    /// gap only for those of them that no other path reaches.
    fn table_gap(&self, peer: &Peer, afi: Afi) -> Option<Gap> {
        let state = peer.tables[afi as usize].state();
        let lacks_family = |peer: &Peer| peer.out.is_some() && !peer.carries(afi);
        if !lacks_family(peer) {
            let is_gap = state != TableState::Whole && !peer.origins_were_known;
            return is_gap.then_some(Gap::Table { peer: peer.address, state });
        }

        // Many routers are set up with one connection for each family.
        let has_other_connection = self.peers.iter().any(|other| {
            other.id == peer.id
                && other.carries(afi)
                && other.tables[afi as usize].state() == TableState::Whole
        });
        let has_other_path =
            self.peers.iter().any(|other| other.policy.exchanges_spas && !lacks_family(other));
        let covered = has_other_connection
            || (has_other_path && peer.has_complete_table() && self.knows_origins_of(peer));
        (!covered).then_some(Gap::FamilyNotCarried { peer: peer.address })
    }

    /// Whether another peer has the same router-id but lacks some of this one's own SPAs. It is then
    /// a second router, whose presence SPAs would stand in for this one's.
    pub(super) fn is_hidden_by_duplicate_id(&self, peer: &Peer) -> bool {
        let lacks_some = |other: &Peer| {
            self.table.slots().map(|slot| &self.table[slot]).any(|entry| {
                Some(entry.key().origin) == peer.id
                    && other.carries(Afi::of(entry.key().prefix))
                    && entry.paths.position(Some(peer.address)).is_some()
                    && entry.paths.position(Some(other.address)).is_none()
            })
        };
        let has_same_id = |other: &&Peer| other.id == peer.id && other.address != peer.address;
        self.peers.iter().filter(has_same_id).any(lacks_some)
    }

    /// Whether a peer has sent SPAs, and only SPAs of routers whose silence we would notice.
    pub(super) fn knows_origins_of(&self, peer: &Peer) -> bool {
        let mut origins = peer.origins().peekable();
        origins.peek().is_some()
            && origins.all(|origin| self.origins.contains(origin))
            && peer.unreadable.iter().all(|unreadable| unreadable.latest().is_none())
            && !peer.conflicts.is_confirmed()
    }
}
