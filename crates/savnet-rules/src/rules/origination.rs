//! The SPAs that this router originates: one per prefix, however many interfaces hold it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use savnet_codec::{Community, Miig, RouterId, Spa, SpaKey};
use smallvec::SmallVec;

use super::spa::Advertisement;
use crate::count::Step;
use crate::{InterfaceName, Policy};

/// What a prefix of ours belongs to: an edge interface, or the `[local]` table.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Owner {
    /// `None` for the `[local]` table.
    pub(super) interface: Option<InterfaceName>,
    pub(super) miig: Miig,
    pub(super) communities: Vec<Community>,
}

/// A prefix that interfaces of different groups hold. Its one SPA can name only one group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Clash {
    pub prefix: IpNet,
    pub interfaces: Vec<InterfaceName>,
}

#[derive(Debug)]
pub(super) struct Origination {
    owners: HashMap<IpNet, SmallVec<[Arc<Owner>; 1]>>,
    /// Every `shared_prefixes` entry of this router.
    shared: JointPrefixSet<IpNet>,
    clashes: BTreeSet<IpNet>,
}

/// Whether a prefix is IPv6, and link-local or multicast. Such a prefix belongs in no list: the data
/// plane lets link-local sources pass, and a multicast address is never a source.
pub(super) fn is_ipv6_link_scope(prefix: IpNet) -> bool {
    let IpNet::V6(net) = prefix else { return false };
    let ends = [net.network(), net.broadcast()];
    ends.iter().all(Ipv6Addr::is_unicast_link_local) || ends.iter().all(Ipv6Addr::is_multicast)
}

fn is_ipv4_link_scope(prefix: IpNet) -> bool {
    let IpNet::V4(net) = prefix else { return false };
    let ends = [net.network(), net.broadcast()];
    ends.iter().all(Ipv4Addr::is_link_local) || ends.iter().all(Ipv4Addr::is_multicast)
}

/// Link-local and multicast prefixes mean nothing on another link, and the dummy addresses are
/// reserved for the presence SPA.
fn is_advertisable(prefix: IpNet) -> bool {
    let key = SpaKey { origin: RouterId::from(0), prefix };
    !key.is_presence() && !is_ipv4_link_scope(prefix) && !is_ipv6_link_scope(prefix)
}

impl Origination {
    pub(super) fn new(policy: &Policy) -> Self {
        let sources =
            policy.interfaces.iter().map(|interface| &interface.sources).chain([&policy.local]);
        let shared = sources.flat_map(|sources| &sources.shared_prefixes).copied().collect();
        Self { owners: HashMap::new(), shared, clashes: BTreeSet::new() }
    }

    /// Adds or removes one owner of a prefix.
    pub(super) fn adjust(&mut self, prefix: IpNet, owner: &Arc<Owner>, step: Step) {
        if !is_advertisable(prefix) {
            return;
        }
        let owners = self.owners.entry(prefix).or_default();
        owners.retain(|other| other.interface != owner.interface);
        if step == Step::Add {
            owners.push(owner.clone());
        }

        let interfaces = owners.iter().filter(|owner| owner.interface.is_some());
        let mut groups = interfaces.map(|owner| owner.miig);
        let groups_differ = groups.next().is_some_and(|first| groups.any(|other| other != first));
        if groups_differ {
            self.clashes.insert(prefix);
        } else {
            self.clashes.remove(&prefix);
        }

        if owners.is_empty() {
            self.owners.remove(&prefix);
        }
    }

    pub(super) fn advertisement(&self, prefix: IpNet, policy: &Policy) -> Option<Advertisement> {
        let owners = self.owners.get(&prefix)?;
        // A multi-homing group wins, since another router's allowlist depends on it. Among groups of
        // one type, the lowest tag wins.
        let groups = owners.iter().map(|owner| owner.miig);
        let miig = groups.min_by_key(|miig| (Reverse(miig.miig_type()), miig.tag()))?;

        let mut communities: Vec<_> =
            owners.iter().flat_map(|owner| &owner.communities).copied().collect();
        communities.sort_unstable();
        communities.dedup();

        let key = SpaKey { origin: policy.router_id, prefix };
        let source_only = self.shared.get_spm(&prefix).is_none();
        Some(Advertisement { spa: Spa { key, miig, source_only }, communities })
    }

    pub(super) fn prefixes(&self) -> impl ExactSizeIterator<Item = IpNet> {
        self.owners.keys().copied()
    }

    pub(super) fn clashes(&self) -> impl ExactSizeIterator<Item = Clash> {
        self.clashes.iter().map(|&prefix| {
            let owners = self.owners.get(&prefix).into_iter().flatten();
            let interfaces = owners.filter_map(|owner| owner.interface).collect();
            Clash { prefix, interfaces }
        })
    }
}
