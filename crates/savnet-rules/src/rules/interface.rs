//! One filtered interface, and the prefixes that are its own.

use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use savnet_codec::{Miig, RouterId, Tag};

use super::origination::Owner;
use crate::addresses::covered;
use crate::count::Step;
use crate::special_purpose::SPECIAL_PURPOSE;
use crate::{AddrSet, Device, FactKind, InterfaceName, InterfacePolicy, Link, Settings, Urpf};

/// Why a prefix belongs to an interface, with one bit for each reason.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Reasons(u8);

impl Reasons {
    const NONE: Self = Self(0);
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

    pub(super) fn has(self, reason: Self) -> bool {
        self.0 & reason.0 != 0
    }

    fn with(self, reason: Self) -> Self {
        Self(self.0 | reason.0)
    }

    fn without(self, reason: Self) -> Self {
        Self(self.0 & !reason.0)
    }

    /// Whether other interfaces and routers are told of the prefix. See [`FactKind::PolicyRoute`].
    pub(super) fn is_advertised(self) -> bool {
        self.without(Self::POLICY_ROUTE) != Self::NONE
    }
}

#[derive(Debug)]
pub(super) struct Interface {
    pub(super) policy: Arc<InterfacePolicy>,
    /// How an edge interface appears in SPAs. An external interface has none.
    pub(super) owner: Option<Arc<Owner>>,
    pub(super) link: Option<Link>,
    pub(super) set_a: JointPrefixMap<IpNet, Reasons>,
    connected: JointPrefixMap<IpNet, ()>,
    permit: AddrSet,
    block: AddrSet,
}

/// The tag of an interface that has none configured, which lies in the upper half of the range.
/// The hash is FNV-1a. No release may change it, or an upgrade would advertise every SPA again.
fn derived_tag(router_id: RouterId, name: InterfaceName) -> Tag {
    let mut hash = 0x811C_9DC5_u32;
    for byte in router_id.0.octets().into_iter().chain(name.as_str().bytes()) {
        hash = (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    }
    Tag::new((hash | 1 << 31).min(u32::MAX - 1)).expect("the value is in range")
}

impl Interface {
    pub(super) fn new(
        name: InterfaceName,
        policy: Arc<InterfacePolicy>,
        router_id: RouterId,
    ) -> Self {
        let owner = policy.external().is_none().then(|| {
            let own_group = || Miig::SingleHoming(derived_tag(router_id, name));
            Arc::new(Owner {
                interface: Some(name),
                miig: policy.group().unwrap_or_else(own_group),
                communities: policy.sources.communities.clone(),
            })
        });
        let mut block: AddrSet = policy.block.iter().copied().collect();
        if policy.blocks_special_purpose() {
            block.extend(SPECIAL_PURPOSE.spans());
        }
        Self {
            owner,
            link: None,
            set_a: JointPrefixMap::new(),
            connected: JointPrefixMap::new(),
            permit: policy.permit.iter().copied().collect(),
            block,
            policy,
        }
    }

    pub(super) fn is_edge(&self) -> bool {
        self.owner.is_some()
    }

    /// Adds or removes one reason for a prefix. Returns whether that changed
    /// [`Reasons::is_advertised`].
    pub(super) fn adjust_set_a(&mut self, prefix: IpNet, reason: Reasons, step: Step) -> bool {
        let old = self.set_a.get(&prefix).copied().unwrap_or_default();
        let new = match step {
            Step::Add => old.with(reason),
            Step::Remove => old.without(reason),
        };
        if new == Reasons::NONE {
            self.set_a.remove(&prefix);
        } else {
            self.set_a.insert(prefix, new);
        }

        if reason == Reasons::CONNECTED {
            match step {
                Step::Add => self.connected.insert(prefix, ()),
                Step::Remove => self.connected.remove(&prefix),
            };
        }
        old.is_advertised() != new.is_advertised()
    }

    pub(super) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        self.connected.keys()
    }

    pub(super) fn blocked(&self, windows: &AddrSet) -> AddrSet {
        self.block.intersection(windows)
    }

    /// The part of `windows` that passes whatever the lists say: `permit`, and the link's own subnets.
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
            let keeps_its_packets = link.master.is_none() && !link.passthru;
            settings.device = keeps_its_packets.then_some(Device {
                index: link.index,
                ethernet: link.ethernet,
                shared: link.has_vlans || !link.children.is_empty(),
            });
        }
        settings
    }
}
