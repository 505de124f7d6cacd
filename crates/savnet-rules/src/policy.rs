//! What the operator asks for.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use savnet_codec::{Asn, Community, RouterId, Tag};

use crate::{Action, InterfaceName, ListKind, NamePattern, Urpf};

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    pub asn: Asn,
    pub router_id: RouterId,
    /// When not empty, Set C stays inside these.
    pub own_prefixes: Vec<IpNet>,
    /// The community filter, which applies to our own SPAs too.
    pub block_communities: Vec<Community>,
    /// Sources behind no edge interface.
    pub local: Sources,
    pub interfaces: Vec<InterfacePolicy>,
    pub bicone: BiconeSettings,
}

impl Policy {
    pub fn new(asn: Asn, router_id: RouterId) -> Self {
        Self {
            asn,
            router_id,
            own_prefixes: Vec::new(),
            block_communities: Vec::new(),
            local: Sources::default(),
            interfaces: Vec::new(),
            bicone: BiconeSettings::default(),
        }
    }

    /// The ASes that the interfaces with this relation name.
    pub fn neighbors(&self, relation: Relation) -> impl Iterator<Item = Asn> {
        let externals = self.interfaces.iter().filter_map(InterfacePolicy::external);
        externals.filter(move |it| it.relation == relation).flat_map(|it| &it.neighbors).copied()
    }

    /// Whether any list depends on routes or RPKI data.
    pub fn needs_analysis(&self) -> bool {
        let mut externals = self.interfaces.iter().filter_map(InterfacePolicy::external);
        externals.any(|it| it.method.uses_routes())
            || self.neighbors(Relation::Customer).next().is_some()
    }

    /// Whether any list depends on other routers' SPAs.
    pub fn needs_spas(&self) -> bool {
        self.interfaces.iter().any(|entry| entry.role != Role::Edge(Homing::Single(None)))
    }

    /// Whether the router can have SPAs of its own.
    pub fn originates_spas(&self) -> bool {
        !self.local.prefixes.is_empty()
            || !self.local.shared_prefixes.is_empty()
            || self.interfaces.iter().any(|entry| entry.external().is_none())
    }

    /// The place in `interfaces` of the entry for `name`: its own, or else the first that matches.
    pub fn position(&self, name: InterfaceName) -> Option<usize> {
        let exact = self.interfaces.iter().position(|entry| entry.name.exact() == Some(name));
        exact.or_else(|| self.interfaces.iter().position(|entry| entry.name.matches(name)))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BiconeSettings {
    /// Direct providers that are attached to our other routers.
    pub providers: Vec<Asn>,
    pub tier1: Vec<Asn>,
    /// Whether ROAs, and whether TOAs, say which addresses an AS has.
    pub roas: bool,
    pub toas: bool,
    /// Without them, the draft is followed to the letter.
    pub guards: bool,
}

impl Default for BiconeSettings {
    fn default() -> Self {
        // The clique in CAIDA's AS relationships of April 2026.
        let tier1 = [
            174, 209, 286, 701, 1239, 1299, 2828, 2914, 3257, 3320, 3356, 3491, 5511, 6453, 6461,
            6762, 6830, 7018, 12956,
        ];
        Self {
            providers: Vec::new(),
            tier1: tier1.map(Asn).into(),
            roas: true,
            toas: true,
            guards: true,
        }
    }
}

/// Source prefixes that the routing table does not show.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sources {
    pub prefixes: Vec<IpNet>,
    /// Those from which other ASes send too.
    pub shared_prefixes: Vec<IpNet>,
    /// Attached to the SPAs.
    pub communities: Vec<Community>,
}

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct InterfacePolicy {
    pub name: NamePattern,
    pub role: Role,
    pub sources: Sources,
    pub action: Action,
    pub permit: Vec<IpNet>,
    pub block: Vec<IpNet>,
    /// A link that appears is enforced this long after its first prefix, unless `tighten_delay`
    /// ends first. This applies only to a list that needs no SPAs.
    pub new_link_delay: Option<Duration>,
}

impl InterfacePolicy {
    pub fn new(name: NamePattern, role: Role) -> Self {
        let (sources, action) = (Sources::default(), Action::Count);
        Self {
            name,
            role,
            sources,
            action,
            permit: Vec::new(),
            block: Vec::new(),
            new_link_delay: None,
        }
    }

    pub fn external(&self) -> Option<&External> {
        match &self.role {
            Role::Edge(_) => None,
            Role::External(external) => Some(external),
        }
    }

    pub fn urpf(&self) -> Urpf {
        match self.external() {
            Some(external) if external.method == Method::StrictUrpf => Urpf::Strict,
            Some(external) if external.loose_urpf => Urpf::Loose,
            _ => Urpf::None,
        }
    }

    /// No lookup in the kernel's packet path tells a default route from another. So such an
    /// interface's list denies the addresses that have no other route.
    pub fn ignores_default_routes(&self) -> bool {
        self.external().is_some_and(|it| it.loose_urpf && it.urpf_ignore_default)
    }

    pub fn list(&self) -> ListKind {
        self.external().map_or(ListKind::Allow, |external| external.method.list())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// Towards hosts or a customer without BGP.
    Edge(Homing),
    /// Towards another AS.
    External(External),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Homing {
    /// Without a tag, the interface is in a group of its own.
    Single(Option<Tag>),
    Multi(Tag),
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct External {
    pub relation: Relation,
    pub neighbors: Vec<Asn>,
    pub method: Method,
    pub loose_urpf: bool,
    /// Whether the loose check denies a source that only a default route covers.
    pub urpf_ignore_default: bool,
    pub block_special_purpose: bool,
}

impl External {
    pub fn new(relation: Relation, method: Method) -> Self {
        Self {
            relation,
            neighbors: Vec::new(),
            method,
            loose_urpf: false,
            urpf_ignore_default: false,
            block_special_purpose: false,
        }
    }
}

/// What the neighbour is to us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Relation {
    Provider,
    Peer,
    Customer,
}

/// How an external interface validates, on top of Set C.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Set C alone.
    Savnet,
    Acl,
    StrictUrpf,
    Bicone,
    BarSav,
    EfpUrpfA,
    EfpUrpfB,
}

impl Method {
    pub const ALL: &[Self] = &[
        Self::Savnet,
        Self::Acl,
        Self::StrictUrpf,
        Self::Bicone,
        Self::BarSav,
        Self::EfpUrpfA,
        Self::EfpUrpfB,
    ];

    pub fn uses_routes(self) -> bool {
        !matches!(self, Self::Savnet | Self::Acl | Self::StrictUrpf)
    }

    pub fn uses_rpki(self) -> bool {
        matches!(self, Self::Bicone | Self::BarSav)
    }

    pub fn list(self) -> ListKind {
        match self {
            Self::Savnet | Self::StrictUrpf | Self::Bicone => ListKind::Block,
            Self::Acl | Self::BarSav | Self::EfpUrpfA | Self::EfpUrpfB => ListKind::Allow,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Savnet => "savnet",
            Self::Acl => "acl",
            Self::StrictUrpf => "strict-urpf",
            Self::Bicone => "bicone",
            Self::BarSav => "bar-sav",
            Self::EfpUrpfA => "efp-urpf-a",
            Self::EfpUrpfB => "efp-urpf-b",
        })
    }
}
