//! What the decision process keeps for each peer.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hashbrown::HashSet;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use savnet_codec::{Afi, Family, Negotiated, Safi};

use crate::export::AdjRibOut;
use crate::{Freshness, Ignored, PeerPolicy, TableState};

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) policy: PeerPolicy,
    pub(crate) accepted: JointPrefixSet<IpNet>,
    /// By AFI.
    pub(crate) tables: [Freshness; 2],
    pub(crate) held: usize,
    /// Of `held`, those that the next sweep would remove.
    pub(crate) marked: usize,
    /// The peer's VPN routes that are no SPAs, yet have our route distinguisher.
    pub(crate) squatters: HashSet<IpNet>,
    pub(crate) ignored: BTreeMap<Ignored, u64>,
    /// While the session is established.
    pub(crate) out: Option<AdjRibOut>,
}

/// A peer's figures, for the operator.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerSummary {
    /// The worse of its IPv4 and IPv6 tables; `None` if it exchanges no SPAs.
    pub table: Option<TableState>,
    pub received: usize,
    pub advertised: usize,
    pub ignored: BTreeMap<Ignored, u64>,
    /// How many of its routes use our route distinguisher without being SPAs.
    pub distinguisher_conflicts: usize,
}

/// The family in which a connection carries the SPAs of `afi`. With two on offer, the draft's wins.
pub(crate) fn carrier(terms: &Negotiated, afi: Afi) -> Option<Family> {
    let families = [Safi::Savnet, Safi::Vpn].map(|safi| Family::new(afi, safi));
    families.into_iter().find(|&family| terms.dialect.families.contains(family))
}

impl Peer {
    pub(crate) fn new(address: IpAddr) -> Self {
        Self {
            address,
            policy: PeerPolicy::default(),
            accepted: JointPrefixSet::new(),
            tables: Default::default(),
            held: 0,
            marked: 0,
            squatters: HashSet::new(),
            ignored: BTreeMap::new(),
            out: None,
        }
    }

    pub(crate) fn accepts(&self, prefix: IpNet) -> bool {
        self.accepted.is_empty() || self.accepted.get_spm(&prefix).is_some()
    }

    pub(crate) fn table_state(&self) -> Option<TableState> {
        self.tables.iter().map(Freshness::state).max().filter(|_| self.policy.exchanges_spas)
    }

    pub(crate) fn summary(&self) -> PeerSummary {
        PeerSummary {
            table: self.table_state(),
            received: self.held,
            advertised: self.out.as_ref().map_or(0, AdjRibOut::advertised),
            ignored: self.ignored.clone(),
            distinguisher_conflicts: self.squatters.len(),
        }
    }
}
