//! The SPAs that this router originates: one per prefix, however many interfaces hold it.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use savnet_codec::{Community, Miig, RouterId, Spa, SpaKey};
use smallvec::SmallVec;

use crate::{InterfaceName, Policy};

/// An edge interface, or with no interface the `[local]` table.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Claimant {
    pub(super) interface: Option<InterfaceName>,
    pub(super) miig: Miig,
    pub(super) communities: Vec<Community>,
}

/// An SPA of our own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Advertisement {
    pub spa: Spa,
    pub communities: Vec<Community>,
}

/// A prefix that interfaces of different groups hold. Its one SPA can name only one group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Clash {
    pub prefix: IpNet,
    pub interfaces: Vec<InterfaceName>,
}

#[derive(Debug)]
pub(super) struct Origination {
    claims: HashMap<IpNet, SmallVec<[Arc<Claimant>; 1]>>,
    /// Every `shared_prefixes` entry of this router.
    shared: JointPrefixSet<IpNet>,
    clashes: BTreeSet<IpNet>,
}

/// Link-local and multicast prefixes mean nothing on another link, and a dummy address's key is
/// taken by the presence SPA.
fn is_advertisable(prefix: IpNet) -> bool {
    if (SpaKey { origin: RouterId::from(0), prefix }).is_presence() {
        return false;
    }
    match prefix {
        IpNet::V4(net) => {
            let ends = [net.network(), net.broadcast()];
            !ends.iter().all(|end| end.is_link_local())
                && !ends.iter().all(|end| end.is_multicast())
        }
        IpNet::V6(_) => !super::is_ipv6_link_scope(prefix),
    }
}

impl Origination {
    pub(super) fn new(policy: &Policy) -> Self {
        let sources =
            policy.interfaces.iter().map(|interface| &interface.sources).chain([&policy.local]);
        let shared = sources.flat_map(|sources| &sources.shared_prefixes).copied().collect();
        Self { claims: HashMap::new(), shared, clashes: BTreeSet::new() }
    }

    pub(super) fn claim(&mut self, prefix: IpNet, claimant: &Arc<Claimant>, held: bool) {
        if !is_advertisable(prefix) {
            return;
        }
        let claimants = self.claims.entry(prefix).or_default();
        claimants.retain(|other| other.interface != claimant.interface);
        if held {
            claimants.push(claimant.clone());
        }
        let mut groups = claimants.iter().filter(|c| c.interface.is_some()).map(|c| c.miig);
        if groups.next().is_some_and(|first| groups.any(|other| other != first)) {
            self.clashes.insert(prefix);
        } else {
            self.clashes.remove(&prefix);
        }
        if claimants.is_empty() {
            self.claims.remove(&prefix);
        }
    }

    pub(super) fn advertisement(&self, prefix: IpNet, policy: &Policy) -> Option<Advertisement> {
        let claimants = self.claims.get(&prefix)?;
        // Multi-homing first, since another router's allowlist depends on it; then the lowest tag.
        let groups = claimants.iter().map(|claimant| claimant.miig);
        let miig = groups.min_by_key(|miig| (std::cmp::Reverse(miig.miig_type()), miig.tag()))?;
        let mut communities: Vec<_> =
            claimants.iter().flat_map(|c| &c.communities).copied().collect();
        communities.sort_unstable();
        communities.dedup();
        let key = SpaKey { origin: policy.router_id, prefix };
        let source_only = self.shared.get_spm(&prefix).is_none();
        Some(Advertisement { spa: Spa { key, miig, source_only }, communities })
    }

    pub(super) fn prefixes(&self) -> impl ExactSizeIterator<Item = IpNet> {
        self.claims.keys().copied()
    }

    pub(super) fn clashes(&self) -> impl ExactSizeIterator<Item = Clash> {
        self.clashes.iter().map(|&prefix| {
            let claimants = self.claims.get(&prefix).into_iter().flatten();
            Clash {
                prefix,
                interfaces: claimants.filter_map(|claimant| claimant.interface).collect(),
            }
        })
    }
}
