//! What the operator asks for.

use std::time::Duration;

use ipnet::IpNet;
use savnet_codec::{Asn, Community, Miig, RouterId, Tag};

use crate::inter_domain::MethodSettings;
use crate::{
    Action, BiconeSettings, InterfaceName, ListKind, Method, NamePattern, RouteNeeds, Urpf,
};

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

    pub(crate) fn externals(&self) -> impl Iterator<Item = &External> {
        self.interfaces.iter().filter_map(InterfacePolicy::external)
    }

    /// The ASes that the interfaces with this relation name.
    pub fn neighbors(&self, relation: Relation) -> impl Iterator<Item = Asn> {
        let externals = self.externals().filter(move |external| external.relation == relation);
        externals.flat_map(|external| &external.neighbors).copied()
    }

    /// Whether any list depends on routes or RPKI data.
    pub fn needs_analysis(&self) -> bool {
        self.interfaces.iter().any(InterfacePolicy::uses_routes)
            || self.neighbors(Relation::Customer).next().is_some()
    }

    /// Whose routes the lists of a method need under this policy.
    pub fn route_needs(&self, method: Method) -> RouteNeeds {
        let feeds = method.definition().feeds.as_ref();
        feeds.map(|feeds| (feeds.route_needs)(self.method_settings())).unwrap_or_default()
    }

    pub(crate) fn method_settings(&self) -> MethodSettings<'_> {
        MethodSettings { bicone: &self.bicone }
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

    /// The index in `interfaces` of the entry with exactly this name, or else of the first entry whose
    /// pattern matches it.
    pub fn position(&self, name: InterfaceName) -> Option<usize> {
        let exact = self.interfaces.iter().position(|entry| entry.name.exact() == Some(name));
        exact.or_else(|| self.interfaces.iter().position(|entry| entry.name.matches(name)))
    }
}

/// Source prefixes that the routing table does not show.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sources {
    pub prefixes: Vec<IpNet>,
    /// The prefixes from which other ASes send too.
    pub shared_prefixes: Vec<IpNet>,
    /// The communities that the SPAs of these prefixes carry.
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
        Self {
            name,
            role,
            sources: Sources::default(),
            action: Action::Count,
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

    /// The group from which the interface takes Set B.
    pub(crate) fn group(&self) -> Option<Miig> {
        match self.role {
            Role::Edge(Homing::Single(tag)) => tag.map(Miig::SingleHoming),
            Role::Edge(Homing::Multi(tag)) => Some(Miig::MultiHoming(tag)),
            Role::External(_) => None,
        }
    }

    /// Whether the interface's method computes its list from routes.
    pub(crate) fn uses_routes(&self) -> bool {
        self.external().is_some_and(|external| external.method.uses_routes())
    }

    pub(crate) fn blocks_special_purpose(&self) -> bool {
        self.external().is_some_and(|external| external.block_special_purpose)
    }

    /// The stricter of the method's reverse-path check and the one that `loose_urpf` adds.
    pub fn urpf(&self) -> Urpf {
        let Some(external) = self.external() else { return Urpf::None };
        let added = if external.loose_urpf { Urpf::Loose } else { Urpf::None };
        external.method.definition().urpf.max(added)
    }

    /// Whether the list denies the addresses that have only a default route. The list must do that,
    /// since no lookup in the kernel's packet path can tell a default route from another.
    pub fn ignores_default_routes(&self) -> bool {
        self.external().is_some_and(|external| external.loose_urpf && external.urpf_ignore_default)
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
