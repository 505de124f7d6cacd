//! One filtered interface, and the prefixes that are its own.

use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use savnet_codec::{Miig, RouterId, Tag};

use super::origination::Claimant;
use crate::addresses::covered;
use crate::special_purpose::SPECIAL_PURPOSE;
use crate::{
    AddrSet, Device, FactKind, Homing, InterfaceName, InterfacePolicy, Link, Role, Settings, Urpf,
};

/// Why a prefix belongs to an interface: a set of reasons.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Grounds(u8);

impl Grounds {
    pub(super) const CONNECTED: Self = Self(1);
    pub(super) const ROUTE: Self = Self(2);
    pub(super) const POLICY_ROUTE: Self = Self(4);
    pub(super) const CONFIGURED: Self = Self(8);
    pub(super) const SHARED: Self = Self(16);

    pub(super) fn of(kind: FactKind) -> Option<Self> {
        match kind {
            FactKind::Connected => Some(Self::CONNECTED),
            FactKind::Route => Some(Self::ROUTE),
            FactKind::PolicyRoute => Some(Self::POLICY_ROUTE),
            FactKind::BgpRoute | FactKind::PossibleBgpRoute | FactKind::Routed => None,
        }
    }

    pub(super) fn has(self, ground: Self) -> bool {
        self.0 & ground.0 != 0
    }

    /// Whether the prefix is in Set A as others see it.
    pub(super) fn is_announced(self) -> bool {
        self.0 & !Self::POLICY_ROUTE.0 != 0
    }
}

#[derive(Debug)]
pub(super) struct Port {
    pub(super) policy: Arc<InterfacePolicy>,
    /// How an edge interface appears in SPAs.
    pub(super) claimant: Option<Arc<Claimant>>,
    pub(super) link: Option<Link>,
    pub(super) prefixes: JointPrefixMap<IpNet, Grounds>,
    connected: JointPrefixMap<IpNet, ()>,
    permit: AddrSet,
    block: AddrSet,
}

/// The group from which an interface takes Set B.
pub(super) fn group(policy: &InterfacePolicy) -> Option<Miig> {
    match policy.role {
        Role::Edge(Homing::Single(tag)) => tag.map(Miig::SingleHoming),
        Role::Edge(Homing::Multi(tag)) => Some(Miig::MultiHoming(tag)),
        Role::External(_) => None,
    }
}

/// A tag in the upper half of the range. It is FNV-1a, which no release may change: an upgrade
/// would otherwise re-advertise every SPA.
fn derived_tag(router_id: RouterId, name: InterfaceName) -> Tag {
    let bytes = router_id.0.octets().into_iter().chain(name.as_str().bytes());
    let hash = bytes
        .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    Tag::new((hash | 1 << 31).min(u32::MAX - 1)).expect("the value is in range")
}

impl Port {
    pub(super) fn new(
        name: InterfaceName,
        policy: Arc<InterfacePolicy>,
        router_id: RouterId,
    ) -> Self {
        let claimant = policy.external().is_none().then(|| Claimant {
            interface: Some(name),
            miig: group(&policy)
                .unwrap_or_else(|| Miig::SingleHoming(derived_tag(router_id, name))),
            communities: policy.sources.communities.clone(),
        });
        let special = policy
            .external()
            .is_some_and(|it| it.block_special_purpose)
            .then(|| SPECIAL_PURPOSE.spans());
        Self {
            claimant: claimant.map(Arc::new),
            link: None,
            prefixes: JointPrefixMap::new(),
            connected: JointPrefixMap::new(),
            permit: policy.permit.iter().copied().collect(),
            block: policy
                .block
                .iter()
                .map(|&prefix| prefix.into())
                .chain(special.into_iter().flatten())
                .collect(),
            policy,
        }
    }

    /// Adds or removes one ground for a prefix. Returns its grounds before and after.
    pub(super) fn set(
        &mut self,
        prefix: IpNet,
        ground: Grounds,
        present: bool,
    ) -> (Grounds, Grounds) {
        let old = self.prefixes.get(&prefix).copied().unwrap_or_default();
        let new = Grounds(if present { old.0 | ground.0 } else { old.0 & !ground.0 });
        match new {
            Grounds(0) => self.prefixes.remove(&prefix),
            _ => self.prefixes.insert(prefix, new),
        };
        match (ground, present) {
            (Grounds::CONNECTED, true) => self.connected.insert(prefix, ()),
            (Grounds::CONNECTED, false) => self.connected.remove(&prefix),
            _ => None,
        };
        (old, new)
    }

    pub(super) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        self.connected.keys()
    }

    pub(super) fn blocked(&self, windows: &AddrSet) -> AddrSet {
        self.block.intersection(windows)
    }

    /// What wins over every list: `permit`, and the link's own subnets.
    pub(super) fn trusted(&self, windows: &AddrSet) -> AddrSet {
        let mut trusted = covered(&self.connected, windows);
        trusted.extend(self.permit.intersection(windows).spans());
        trusted
    }

    pub(super) fn settings(&self) -> Settings {
        let mut settings = Settings::new(self.policy.list(), self.policy.action);
        settings.urpf = self.policy.urpf();
        settings.follows_name = self.policy.name.exact().is_some();
        if settings.urpf != Urpf::None {
            settings.urpf_exempt = self.trusted(&AddrSet::everything());
        }
        if let Some(link) = &self.link {
            settings.bridge_addresses = link.bridge_addresses.clone();
            settings.link = link.details.clone();
            settings.device = (link.master.is_none() && !link.passthru).then_some(Device {
                index: link.index,
                ethernet: link.ethernet,
                shared: link.has_vlans || !link.children.is_empty(),
            });
        }
        settings
    }
}
