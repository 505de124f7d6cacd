//! What the decision process keeps for each peer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use savnet_codec::{Afi, RouterId, SpaKey};

use crate::carrier::carrier;
use crate::conflicts::Conflicts;
use crate::export::AdjRibOut;
use crate::path::Path;
use crate::unreadable::Unreadable;
use crate::{Freshness, Ignored, PeerPolicy, TableState};

/// Refused SPAs are kept only to tell the operator of them, and count against no limit.
const MAX_REFUSED: usize = 4096;

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    /// The peer's BGP identifier on the latest connection.
    pub(crate) id: Option<RouterId>,
    pub(crate) policy: PeerPolicy,
    /// The policy's `accept_prefixes`, in a form that is quick to search.
    pub(crate) accepted: JointPrefixSet<IpNet>,
    /// By AFI.
    pub(crate) tables: [Freshness; 2],
    /// Whether some connection has given a complete table in each family that it carried.
    pub(crate) has_given_table: bool,
    /// Whether we knew every origin behind the peer when we lost its table.
    pub(crate) origins_were_known: bool,
    pub(crate) awaited: Awaited,
    pub(crate) spas: Tally,
    pub(crate) presences: Tally,
    by_origin: HashMap<RouterId, OriginTally>,
    /// How often an origin has entered or left `by_origin`, or has had its first or last stale mark.
    origin_changes: u64,
    /// By AFI.
    pub(crate) unreadable: [Unreadable; 2],
    /// By AFI: whether the peer's presence SPAs are doubted because of `unreadable`.
    pub(crate) presences_doubted: [bool; 2],
    pub(crate) conflicts: Conflicts,
    /// The peer's VPN routes that are not SPAs, but have our route distinguisher.
    pub(crate) distinguisher_conflicts: HashSet<IpNet>,
    /// The first of the peer's SPAs that lie outside `accept_prefixes`, on the latest connection.
    pub(crate) refused: BTreeSet<SpaKey>,
    pub(crate) ignored: BTreeMap<Ignored, u64>,
    /// The causes that the log has named on this connection.
    pub(crate) logged: BTreeSet<Ignored>,
    /// `Some` while the session is established.
    pub(crate) out: Option<AdjRibOut>,
}

/// For how long our own End-of-RIB waits for a peer's first table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaited {
    UntilEndOfRib,
    /// The peer is restarting too, and its End-of-RIB may be waiting for ours (RFC 4724 §4.1).
    WhileSending {
        until: Instant,
        at_most_until: Instant,
    },
    NoLonger,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) held: usize,
    /// How many of the held SPAs the next sweep would remove.
    pub(crate) marked: usize,
}

/// How many SPAs of one origin a peer gives, presence SPAs included.
#[derive(Debug, Clone, Copy, Default)]
struct OriginTally {
    held: usize,
    with_stale_mark: usize,
}

/// A peer's figures, for the operator. They leave out presence SPAs.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerSummary {
    /// The worse of its IPv4 and IPv6 tables; `None` if it exchanges no SPAs.
    pub table: Option<TableState>,
    /// Whether its present connection has given a complete table in each family that it carries.
    pub has_whole_table: bool,
    pub received: usize,
    pub advertised: usize,
    pub ignored: BTreeMap<Ignored, u64>,
    /// How many of its routes use our route distinguisher without being SPAs.
    pub distinguisher_conflicts: usize,
    /// How many of its SPAs we could not read, and it has not replaced.
    pub unreadable: usize,
}

impl Peer {
    pub(crate) fn new(address: IpAddr) -> Self {
        Self {
            address,
            id: None,
            policy: PeerPolicy::default(),
            accepted: JointPrefixSet::new(),
            tables: Default::default(),
            has_given_table: false,
            origins_were_known: false,
            awaited: Awaited::UntilEndOfRib,
            spas: Tally::default(),
            presences: Tally::default(),
            by_origin: HashMap::new(),
            origin_changes: 0,
            unreadable: Default::default(),
            presences_doubted: [false; 2],
            conflicts: Conflicts::default(),
            distinguisher_conflicts: HashSet::new(),
            refused: BTreeSet::new(),
            ignored: BTreeMap::new(),
            logged: BTreeSet::new(),
            out: None,
        }
    }

    pub(crate) fn accepts(&self, prefix: IpNet) -> bool {
        self.accepted.is_empty() || self.accepted.get_spm(&prefix).is_some()
    }

    pub(crate) fn note_refused(&mut self, key: SpaKey) {
        if self.refused.len() < MAX_REFUSED {
            self.refused.insert(key);
        }
    }

    /// Whether this peer's `accept_prefixes` let through all that another peer's do.
    pub(crate) fn accepts_all_of(&self, other: &Self) -> bool {
        let theirs = &other.policy.accept_prefixes;
        self.accepted.is_empty()
            || (!theirs.is_empty() && theirs.iter().all(|&prefix| self.accepts(prefix)))
    }

    /// Whether the session is established, with SPAs of this family.
    pub(crate) fn carries(&self, afi: Afi) -> bool {
        self.out.as_ref().is_some_and(|out| carrier(&out.terms, afi).is_some())
    }

    /// Whether the present connection carries SPAs, and has given all that it carries.
    pub(crate) fn has_complete_table(&self) -> bool {
        let mut carried = Afi::ALL.into_iter().filter(|&afi| self.carries(afi)).peekable();
        carried.peek().is_some()
            && carried.all(|afi| self.tables[afi as usize].state() == TableState::Whole)
    }

    pub(crate) fn table_state(&self) -> Option<TableState> {
        if !self.policy.exchanges_spas {
            return None;
        }
        self.tables.iter().map(Freshness::state).max()
    }

    pub(crate) fn origins(&self) -> impl Iterator<Item = RouterId> {
        self.by_origin.keys().copied()
    }

    pub(crate) fn tally(&mut self, key: SpaKey) -> &mut Tally {
        if key.is_presence() { &mut self.presences } else { &mut self.spas }
    }

    /// The origins of which the peer has sent some SPA that a reflector has marked as stale.
    pub(crate) fn stale_origins(&self) -> impl Iterator<Item = RouterId> {
        let stale = self.by_origin.iter().filter(|(_, tally)| tally.with_stale_mark > 0);
        stale.map(|(&origin, _)| origin)
    }

    /// Whether the peer has sent SPAs of this origin, and none with a stale mark.
    pub(crate) fn has_live_spas_of(&self, origin: RouterId) -> bool {
        self.by_origin.get(&origin).is_some_and(|tally| tally.with_stale_mark == 0)
    }

    pub(crate) fn count_added(&mut self, key: SpaKey, path: &Path) {
        self.tally(key).held += 1;
        let origin = self.by_origin.entry(key.origin).or_default();
        origin.held += 1;
        let has_stale_mark = path.has_stale_mark();
        if has_stale_mark {
            origin.with_stale_mark += 1;
        }
        if origin.held == 1 || (has_stale_mark && origin.with_stale_mark == 1) {
            self.origin_changes += 1;
        }
    }

    pub(crate) fn count_removed(&mut self, key: SpaKey, path: &Path) {
        let tally = self.tally(key);
        tally.held -= 1;
        if path.age.is_marked() {
            tally.marked -= 1;
        }

        let Some(origin) = self.by_origin.get_mut(&key.origin) else { return };
        origin.held -= 1;
        let has_stale_mark = path.has_stale_mark();
        if has_stale_mark {
            origin.with_stale_mark -= 1;
        }
        if origin.held == 0 {
            self.by_origin.remove(&key.origin);
            self.origin_changes += 1;
        } else if has_stale_mark && origin.with_stale_mark == 0 {
            self.origin_changes += 1;
        }
    }

    /// All that an UPDATE can change about the peer's own gaps.
    pub(crate) fn gap_inputs(&self) -> impl PartialEq + use<> {
        let unreadable = self.unreadable.each_ref().map(Unreadable::latest);
        (unreadable, self.conflicts.is_confirmed(), self.origin_changes)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let awaited = match self.awaited {
            Awaited::WhileSending { until, .. } => Some(until),
            Awaited::UntilEndOfRib | Awaited::NoLonger => None,
        };
        let tables = self.tables.iter().filter_map(Freshness::poll_timeout);
        tables.chain(awaited).chain(self.conflicts.poll_timeout()).min()
    }

    pub(crate) fn summary(&self) -> PeerSummary {
        PeerSummary {
            table: self.table_state(),
            has_whole_table: self.has_complete_table(),
            received: self.spas.held,
            advertised: self.out.as_ref().map_or(0, AdjRibOut::advertised),
            ignored: self.ignored.clone(),
            distinguisher_conflicts: self.distinguisher_conflicts.len(),
            unreadable: self.unreadable.iter().map(Unreadable::len).sum(),
        }
    }
}
