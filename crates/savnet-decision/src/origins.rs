//! Which routers originate SPAs, and whether each one's SPAs are getting through to us.
//!
//! Behind a reflector, a router that has fallen silent looks like one that withdrew everything.
//! Its [presence SPA](savnet_codec::Spa::presence) tells the two apart: a running router never
//! withdraws it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use savnet_codec::{Afi, RouterId};
use smallvec::SmallVec;

use crate::{Gap, Presence};

/// How many origins are followed. A peer can make up any number, and an origin is forgotten only
/// when the operator says so.
pub const MAX_ORIGINS: usize = 65_536;

/// A way by which an origin's presence SPA reaches us.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Way {
    pub(crate) peer: IpAddr,
    /// The reflectors that the SPA has passed.
    pub(crate) cluster_list: Vec<RouterId>,
}

/// How the SPAs of one origin reach us in one family.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Reachability {
    /// The ways by which the presence SPA arrives now, in the order of the peers' addresses.
    pub(crate) ways: Vec<Way>,
    /// The peers through which the presence SPA has ever arrived, in the same order.
    pub(crate) past_peers: SmallVec<[IpAddr; 2]>,
    pub(crate) presence: Presence,
    /// Grows with each further loss while the origin is not current.
    pub(crate) serial: u64,
}

/// The routers from which a presence SPA has ever come.
#[derive(Debug, Default)]
pub(crate) struct Origins {
    /// By AFI.
    known: BTreeMap<RouterId, [Reachability; 2]>,
    /// The origins whose entry in `known` may be out of date.
    outdated: BTreeSet<RouterId>,
    membership_changed: bool,
}

impl Origins {
    pub(crate) fn contains(&self, origin: RouterId) -> bool {
        self.known.contains_key(&origin)
    }

    /// The known origins, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = RouterId> {
        self.known.keys().copied()
    }

    /// Returns false if the origin is already known, or if there is no room for it.
    pub(crate) fn insert(&mut self, origin: RouterId) -> bool {
        if self.contains(origin) || self.known.len() >= MAX_ORIGINS {
            return false;
        }
        self.known.insert(origin, Default::default());
        self.membership_changed = true;
        true
    }

    /// Removes and returns the origins whose presence SPA is absent in both families.
    pub(crate) fn remove_absent(&mut self) -> Vec<RouterId> {
        let is_absent = |reach: &Reachability| reach.presence == Presence::Absent;
        let absent = self.known.extract_if(.., |_, reach| reach.iter().all(is_absent));
        let removed: Vec<_> = absent.map(|(origin, _)| origin).collect();
        if !removed.is_empty() {
            self.membership_changed = true;
        }
        removed
    }

    pub(crate) fn take_membership_changed(&mut self) -> bool {
        std::mem::take(&mut self.membership_changed)
    }

    /// The origin's state by AFI.
    pub(crate) fn get(&self, origin: RouterId) -> Option<&[Reachability; 2]> {
        self.known.get(&origin)
    }

    pub(crate) fn get_mut(&mut self, origin: RouterId) -> Option<&mut [Reachability; 2]> {
        self.known.get_mut(&origin)
    }

    pub(crate) fn update(&mut self, changed: BTreeMap<RouterId, [Reachability; 2]>) {
        self.known.extend(changed);
    }

    pub(crate) fn ways(&self, origin: RouterId, afi: Afi) -> &[Way] {
        self.known.get(&origin).map_or(&[], |reach| &reach[afi as usize].ways)
    }

    pub(crate) fn gaps(&self, afi: Afi) -> impl Iterator<Item = Gap> {
        self.known.iter().filter_map(move |(&origin, reach)| {
            let Reachability { presence, serial, .. } = reach[afi as usize];
            (presence != Presence::Current).then_some(Gap::Origin { origin, presence, serial })
        })
    }

    pub(crate) fn outdate(&mut self, origin: RouterId) {
        if self.contains(origin) {
            self.outdated.insert(origin);
        }
    }

    pub(crate) fn take_outdated(&mut self) -> BTreeSet<RouterId> {
        std::mem::take(&mut self.outdated)
    }

    pub(crate) fn outdate_all(&mut self) {
        self.outdated.extend(self.known.keys());
    }
}
