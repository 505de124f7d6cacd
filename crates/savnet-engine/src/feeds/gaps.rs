//! Every reason to think that we lack a route or an RPKI record, and which lists each concerns.

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{
    AddrSet, External, FeedState, InterfaceName, InterfacePolicy, Policy, Relation, Span,
};

use crate::report::{SourceKind, SourceState};

/// A party whose data of one family we may not all have.
///
/// Two gaps are equal only if they are the same loss, so an operator who accepts one has accepted no
/// later one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FeedGap {
    pub(crate) afi: Afi,
    pub(crate) party: Party,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Party {
    Routes(SourceLoss),
    Rpki(SourceLoss),
    /// An interface names this AS, and no feed has a route from it.
    Neighbor(Asn),
    /// The kernel has this route from BGP, and no feed has it.
    KernelRoute {
        link: InterfaceName,
        prefix: IpNet,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SourceLoss {
    pub(crate) kind: SourceKind,
    pub(crate) name: String,
    pub(crate) state: SourceState,
    pub(crate) severity: FeedState,
    /// Differs for each further loss in the same state.
    pub(crate) serial: u64,
}

impl SourceLoss {
    pub(super) fn new(kind: SourceKind, name: String, state: SourceState, serial: u64) -> Self {
        Self { kind, name, state, severity: state.trust(), serial }
    }
}

/// Whether the operator has said that no source of the family comes in, which no feed could change.
pub(super) fn blocks_family(interface: &InterfacePolicy, afi: Afi) -> bool {
    interface.block.iter().copied().collect::<AddrSet>().contains(Span::all(afi))
}

/// Whether some list needs all the routes of a link's neighbours.
pub(super) fn must_be_fed(external: &External) -> bool {
    external.relation == Relation::Customer || external.method.uses_routes()
}

pub(crate) fn entry_of(link: InterfaceName, policy: &Policy) -> Option<&InterfacePolicy> {
    policy.position(link).map(|index| &policy.interfaces[index])
}

impl FeedGap {
    /// Whether two gaps concern the same lists in the same way.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        match (&self.party, &other.party) {
            (Party::KernelRoute { link, .. }, Party::KernelRoute { link: other_link, .. }) => {
                (self.afi, link) == (other.afi, other_link)
            }
            _ => self == other,
        }
    }

    /// How complete it leaves the list that an interface's method makes.
    pub(crate) fn effect(&self, interface: &InterfacePolicy, policy: &Policy) -> FeedState {
        let Some(external) = interface.external().filter(|it| it.method.uses_routes()) else {
            return FeedState::Whole;
        };
        let needs = policy.route_needs(external.method);
        let state = match &self.party {
            Party::Routes(loss) => loss.severity,
            Party::Rpki(loss) if external.method.uses_rpki() => loss.severity,
            Party::Rpki(_) => FeedState::Whole,
            Party::Neighbor(_) | Party::KernelRoute { .. } if !needs.own_neighbors => {
                FeedState::Whole
            }
            Party::Neighbor(asn) if external.neighbors.contains(asn) => FeedState::Absent,
            Party::KernelRoute { link, .. }
                if entry_of(*link, policy).is_none_or(|entry| entry.name == interface.name) =>
            {
                FeedState::Absent
            }
            // A neighbour's prefix may reach us only through a provider or a peer.
            Party::KernelRoute { .. } if !self.concerns_customers(policy) => FeedState::Absent,
            _ if needs.customers && self.concerns_customers(policy) => FeedState::Doubtful,
            _ if needs.providers && self.concerns_provider(policy) => FeedState::Doubtful,
            _ => FeedState::Whole,
        };
        let is_moot = state != FeedState::Whole && blocks_family(interface, self.afi);
        if is_moot { FeedState::Whole } else { state }
    }

    /// Whether it may hide something that one of our BGP customers announces.
    pub(crate) fn concerns_customers(&self, policy: &Policy) -> bool {
        let mut customers = policy.neighbors(Relation::Customer);
        match self.party {
            Party::Routes(_) => customers.next().is_some(),
            Party::Rpki(_) => false,
            Party::Neighbor(asn) => customers.any(|customer| customer == asn),
            Party::KernelRoute { link, .. } => match entry_of(link, policy) {
                Some(entry) => entry.external().is_some_and(|it| it.relation == Relation::Customer),
                None => customers.next().is_some(),
            },
        }
    }

    /// The prefix, if the kernel routes it to a customer of ours.
    pub(crate) fn customer_prefix(&self, policy: &Policy) -> Option<IpNet> {
        let Party::KernelRoute { link, prefix } = self.party else { return None };
        (entry_of(link, policy)?.external()?.relation == Relation::Customer).then_some(prefix)
    }

    pub(crate) fn concerns_provider(&self, policy: &Policy) -> bool {
        policy.neighbors(Relation::Provider).any(|asn| self.party == Party::Neighbor(asn))
    }

    pub(crate) fn concerns_any_list(&self, policy: &Policy) -> bool {
        self.concerns_customers(policy)
            || policy.interfaces.iter().any(|entry| self.effect(entry, policy) != FeedState::Whole)
    }
}
