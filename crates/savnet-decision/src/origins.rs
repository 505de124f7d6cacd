//! Which routers originate SPAs, and whether each one's SPAs are getting through to us.
//!
//! Behind a reflector, a router that has fallen silent looks like one that withdrew everything.
//! Its [presence SPA](Spa::presence) tells the two apart: a running router never withdraws it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use savnet_codec::{Afi, RouterId, Spa};
use smallvec::SmallVec;

use crate::path::Path;
use crate::peer::Peer;
use crate::{Gap, Reporting, Speaker, TableState};

/// How many origins are followed. A peer can make up any number, and they are never forgotten
/// without the operator's word.
pub const MAX_ORIGINS: usize = 65_536;

/// What has become of a known origin's presence SPA in one family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Presence {
    /// A peer whose table is complete gives a live copy.
    Current,
    /// It is current only through peers whose `accept_prefixes` leave out some of what another
    /// peer used to give.
    Filtered,
    /// Every copy is kept from a lost connection, or belongs to a table that is still arriving.
    Stale,
    /// No peer gives it.
    #[default]
    Absent,
}

/// A way by which an origin's presence SPA reaches us.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Way {
    pub(crate) peer: IpAddr,
    /// The reflectors that it has passed.
    pub(crate) cluster_list: Vec<RouterId>,
}

/// One origin in one family.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Reach {
    /// How we hear the origin now, in the order of the peers' addresses.
    ways: Vec<Way>,
    /// The peers through which we have ever heard it, in the same order.
    past_peers: SmallVec<[IpAddr; 2]>,
    presence: Presence,
    /// Grows with each further loss while the origin is not current.
    serial: u64,
}

/// The routers from which a presence SPA has ever come.
#[derive(Debug, Default)]
pub(crate) struct Origins {
    /// By AFI.
    known: BTreeMap<RouterId, [Reach; 2]>,
    /// Those whose entry in `known` may be out of date.
    outdated: BTreeSet<RouterId>,
    membership_changed: bool,
}

impl Origins {
    pub(crate) fn contains(&self, origin: RouterId) -> bool {
        self.known.contains_key(&origin)
    }

    pub(crate) fn ways(&self, origin: RouterId, afi: Afi) -> &[Way] {
        self.known.get(&origin).map_or(&[], |reach| &reach[afi as usize].ways)
    }

    pub(crate) fn gaps(&self, afi: Afi) -> impl Iterator<Item = Gap> {
        self.known.iter().filter_map(move |(&origin, reach)| {
            let Reach { presence, serial, .. } = reach[afi as usize];
            (presence != Presence::Current).then_some(Gap::Origin { origin, presence, serial })
        })
    }

    pub(crate) fn outdate(&mut self, origin: RouterId) {
        if self.contains(origin) {
            self.outdated.insert(origin);
        }
    }

    pub(crate) fn outdate_all(&mut self) {
        self.outdated.extend(self.known.keys());
    }
}

impl Speaker {
    /// Expects to hear from a router, as if its presence SPA had come and gone. This carries the
    /// known origins across a restart.
    pub fn expect_origin(&mut self, origin: RouterId) {
        let origins = &mut self.origins;
        if origin != self.config.router_id
            && !origins.contains(origin)
            && origins.known.len() < MAX_ORIGINS
        {
            origins.known.insert(origin, Default::default());
            origins.membership_changed = true;
            self.gaps_changed = true;
        }
    }

    /// If the origin is not current, its gap becomes a new one, which nobody has accepted yet.
    pub(crate) fn renew_gap(&mut self, origin: RouterId, afi: Afi) {
        let reach = self.origins.known.get_mut(&origin).map(|reach| &mut reach[afi as usize]);
        if let Some(reach) = reach.filter(|reach| reach.presence != Presence::Current) {
            reach.serial += 1;
            self.gaps_changed = true;
        }
    }

    /// The routers from which a presence SPA has come, in order.
    pub fn known_origins(&self) -> impl Iterator<Item = RouterId> {
        self.origins.known.keys().copied()
    }

    /// Whether a [gap](Self::gaps) would show if this router fell silent: it is a known origin, or
    /// a peer.
    pub fn would_miss(&self, origin: RouterId) -> bool {
        self.origins.contains(origin) || self.peers.iter().any(|peer| peer.id == Some(origin))
    }

    /// The routers whose SPAs are in a complete table, but whose loss would leave no gap.
    pub fn origins_without_presence(&self) -> BTreeSet<RouterId> {
        let peers = self.peers.iter().filter(|peer| peer.has_whole_table());
        peers.flat_map(Peer::origins).filter(|&origin| !self.would_miss(origin)).collect()
    }

    /// Whether [`known_origins`](Self::known_origins) has changed since the last call.
    pub fn take_origins_changed(&mut self) -> bool {
        std::mem::take(&mut self.origins.membership_changed)
    }

    /// Stops expecting the routers whose presence SPA is absent in both families, and returns them.
    pub fn forget_absent_origins(&mut self) -> Vec<RouterId> {
        self.review_origins();
        let is_absent = |reach: &Reach| reach.presence == Presence::Absent;
        let absent = self.origins.known.extract_if(.., |_, reach| reach.iter().all(is_absent));
        let forgotten: Vec<_> = absent.map(|(origin, _)| origin).collect();
        if !forgotten.is_empty() {
            self.origins.membership_changed = true;
            self.gaps_changed = true;
        }
        forgotten
    }

    /// Brings each origin's reach up to date, and with it what the origin's SPAs may block.
    ///
    /// That can take a pass over the table, so it is done once for many events.
    pub(crate) fn review_origins(&mut self) {
        let mut changed = BTreeMap::new();
        for origin in std::mem::take(&mut self.origins.outdated) {
            let Some(old) = self.origins.known.get(&origin) else { continue };
            let new = Afi::ALL.map(|afi| self.reach(origin, afi, &old[afi as usize]));
            if new != *old {
                changed.insert(origin, new);
                self.gaps_changed = true;
            }
        }
        let mut before = Vec::new();
        if self.config.reporting == Reporting::Learned && !changed.is_empty() {
            let slots = self.table.slots();
            let affected = slots.filter(|&slot| changed.contains_key(&self.table[slot].key.origin));
            before.extend(affected.map(|slot| (slot, self.copies(slot))));
        }
        self.origins.known.extend(changed);
        for (slot, copies) in before {
            self.report_copies(slot, &copies);
        }
    }

    fn reach(&self, origin: RouterId, afi: Afi, old: &Reach) -> Reach {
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

        let is_replaced = |past: &Peer| {
            let mut current = ways.iter().filter_map(|way| self.find_peer(way.peer));
            current.any(|current| current.accepts_all_of(past))
        };
        let presence = if paths.is_empty() {
            Presence::Absent
        } else if ways.is_empty() {
            Presence::Stale
        } else if past_peers.iter().filter_map(|&address| self.find_peer(address)).all(is_replaced)
        {
            Presence::Current
        } else {
            Presence::Filtered
        };
        Reach { ways, past_peers, presence, serial: old.serial }
    }
}
