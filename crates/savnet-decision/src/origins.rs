//! Which routers originate SPAs, and whether each one's SPAs are getting through to us.
//!
//! Behind a reflector, a router that has fallen silent looks like one that withdrew everything.
//! Its [presence SPA](Spa::presence) tells the two apart: a running router never withdraws it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use savnet_codec::{Afi, RouterId, Spa};
use smallvec::SmallVec;

use crate::{Reporting, Speaker, TableState};

/// How many origins are followed. A peer can make up any number, and they are never forgotten
/// without the operator's word.
pub const MAX_ORIGINS: usize = 65_536;

/// What has become of a known origin's presence SPA in one family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Presence {
    /// A peer whose table is complete gives a live copy.
    Current,
    /// Every copy is kept from a lost connection, or belongs to a table that is still arriving.
    Stale,
    /// No peer gives it.
    Absent,
}

/// One origin in one family.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Reach {
    /// The peers through which we hear the origin now, in the order of their addresses.
    pub(crate) current_peers: SmallVec<[IpAddr; 2]>,
    has_copy: bool,
}

impl Reach {
    fn presence(&self) -> Presence {
        match (self.current_peers.is_empty(), self.has_copy) {
            (false, _) => Presence::Current,
            (true, true) => Presence::Stale,
            (true, false) => Presence::Absent,
        }
    }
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

    pub(crate) fn current_peers(&self, origin: RouterId, afi: Afi) -> &[IpAddr] {
        self.known.get(&origin).map_or(&[], |reach| &reach[afi as usize].current_peers)
    }

    pub(crate) fn presences(&self, afi: Afi) -> impl Iterator<Item = (RouterId, Presence)> {
        self.known.iter().map(move |(&origin, reach)| (origin, reach[afi as usize].presence()))
    }

    pub(crate) fn remember(&mut self, origin: RouterId) {
        if !self.contains(origin) && self.known.len() < MAX_ORIGINS {
            self.known.insert(origin, Default::default());
            self.membership_changed = true;
        }
    }

    pub(crate) fn outdate(&mut self, origin: RouterId) {
        if self.contains(origin) {
            self.outdated.insert(origin);
        }
    }
}

impl Speaker {
    /// Expects to hear from a router, as if its presence SPA had come and gone. This carries the
    /// known origins across a restart.
    pub fn expect_origin(&mut self, origin: RouterId) {
        if origin != self.config.router_id {
            self.origins.remember(origin);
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

    /// Whether [`known_origins`](Self::known_origins) has changed since the last call.
    pub fn take_origins_changed(&mut self) -> bool {
        std::mem::take(&mut self.origins.membership_changed)
    }

    /// Stops expecting the routers whose presence SPA is absent in both families, and returns them.
    pub fn forget_absent_origins(&mut self) -> Vec<RouterId> {
        self.review_origins();
        let is_absent = |reach: &Reach| reach.presence() == Presence::Absent;
        let absent = self.origins.known.extract_if(.., |_, reach| reach.iter().all(is_absent));
        let forgotten: Vec<_> = absent.map(|(origin, _)| origin).collect();
        if !forgotten.is_empty() {
            self.origins.membership_changed = true;
        }
        forgotten
    }

    /// Brings each origin's reach up to date, and with it what the origin's SPAs may block.
    ///
    /// That can take a pass over the table, so it is done once for many events.
    pub(crate) fn review_origins(&mut self) {
        let mut changed = BTreeMap::new();
        for origin in std::mem::take(&mut self.origins.outdated) {
            let reach = Afi::ALL.map(|afi| self.reach(origin, afi));
            if self.origins.known.get(&origin).is_some_and(|old| *old != reach) {
                changed.insert(origin, reach);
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

    fn reach(&self, origin: RouterId, afi: Afi) -> Reach {
        let Some(slot) = self.table.find(Spa::presence(origin, afi).key) else {
            return Reach::default();
        };
        let paths = &self.table[slot].paths;
        let has_complete_table = |address: &IpAddr| {
            let peer = self.find_peer(*address);
            peer.is_some_and(|peer| peer.tables[afi as usize].state() == TableState::Whole)
        };
        // A doubted copy counts here. Its peer has a gap of its own, which names the real cause.
        let live = paths.iter().filter(|path| !path.is_kept_for_lost_peer());
        let mut current_peers: SmallVec<_> =
            live.filter_map(|path| path.shared.from).filter(has_complete_table).collect();
        current_peers.sort_unstable();
        Reach { current_peers, has_copy: !paths.is_empty() }
    }
}
