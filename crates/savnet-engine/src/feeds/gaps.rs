//! Every reason to think that a route or an RPKI record is missing, and which lists each concerns.

use std::collections::BTreeSet;
use std::fmt;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{AddrSet, FeedState, InterfaceName, InterfacePolicy, Policy, Relation, Span};

use crate::report::{SourceKind, SourceState};

/// What an analysis found out about the completeness of the feeds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Findings {
    pub(crate) gaps: Vec<FeedGap>,
    /// Each neighbour and family that has routes now.
    pub(crate) seen: Vec<(Asn, Afi)>,
    /// The allowlists that may deny a family by mistake. These cause a warning, but no hold.
    pub(crate) unconfirmed_families: Vec<UnconfirmedFamily>,
    /// The links with routes that may be from BGP, none of which any feed has. These too cause only
    /// a warning.
    pub(crate) unexplained_links: BTreeSet<InterfaceName>,
}

/// An allowlist denies a family of which no feed has any route, and nothing shows whether the
/// interface's neighbours use that family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct UnconfirmedFamily {
    pub(crate) interface: InterfaceName,
    pub(crate) afi: Afi,
}

/// Some of one party's data in one family may be missing.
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
    /// A route feed is not complete.
    Routes(SourceLoss),
    /// A cache, an RPKI file or a SLURM file is not complete.
    Rpki(SourceLoss),
    /// An interface names this AS, and no feed has a route from it.
    Neighbor(Asn),
    /// The kernel has this route from BGP, and no feed has it.
    KernelRoute { link: InterfaceName, prefix: IpNet },
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SourceLoss {
    pub(crate) kind: SourceKind,
    pub(crate) name: String,
    pub(crate) state: SourceState,
    /// How far the lists that use the source can still rely on it.
    pub(crate) severity: FeedState,
    /// Tells this loss from an earlier one that left the source in the same state.
    pub(crate) serial: u64,
}

impl SourceLoss {
    pub(super) fn new(kind: SourceKind, name: String, state: SourceState, serial: u64) -> Self {
        Self { kind, name, state, severity: state.severity(), serial }
    }
}

/// Whether an interface's `block` covers a whole family. No feed can then change that family's list.
pub(super) fn blocks_family(interface: &InterfacePolicy, afi: Afi) -> bool {
    interface.block.iter().copied().collect::<AddrSet>().contains(Span::all(afi))
}

/// The `[[interface]]` table that applies to a link. `None` if the link is not filtered.
pub(crate) fn policy_of(link: InterfaceName, policy: &Policy) -> Option<&InterfacePolicy> {
    policy.position(link).map(|index| &policy.interfaces[index])
}

fn leads_to_customer(interface: &InterfacePolicy) -> bool {
    interface.external().is_some_and(|external| external.relation == Relation::Customer)
}

impl FeedGap {
    /// Whether two gaps concern the same lists in the same way.
    pub(crate) fn has_same_effect_as(&self, other: &Self) -> bool {
        match (&self.party, &other.party) {
            (Party::KernelRoute { link, .. }, Party::KernelRoute { link: other_link, .. }) => {
                (self.afi, link) == (other.afi, other_link)
            }
            _ => self == other,
        }
    }

    /// How complete the gap leaves the list that an interface's method makes.
    pub(crate) fn effect(&self, interface: &InterfacePolicy, policy: &Policy) -> FeedState {
        let Some(external) = interface.external() else { return FeedState::Whole };
        if !external.method.uses_routes() {
            return FeedState::Whole;
        }

        let may_be_own_link =
            |link| policy_of(link, policy).is_none_or(|other| other.name == interface.name);
        let needs = policy.route_needs(external.method);
        let state = match &self.party {
            Party::Routes(loss) => loss.severity,
            Party::Rpki(loss) if external.method.uses_rpki() => loss.severity,
            Party::Rpki(_) => FeedState::Whole,
            Party::Neighbor(_) | Party::KernelRoute { .. } if !needs.own_neighbors => {
                FeedState::Whole
            }
            Party::Neighbor(asn) if external.neighbors.contains(asn) => FeedState::Absent,
            Party::KernelRoute { link, .. } if may_be_own_link(*link) => FeedState::Absent,
            // A neighbour's prefix may reach us only through a provider or a peer.
            Party::KernelRoute { .. } if !self.concerns_customers(policy) => FeedState::Absent,
            _ if needs.customers && self.concerns_customers(policy) => FeedState::Doubtful,
            _ if needs.providers && self.concerns_provider(policy) => FeedState::Doubtful,
            _ => FeedState::Whole,
        };

        if state != FeedState::Whole && blocks_family(interface, self.afi) {
            return FeedState::Whole;
        }
        state
    }

    /// Whether the gap may hide something that one of our BGP customers announces.
    pub(crate) fn concerns_customers(&self, policy: &Policy) -> bool {
        let mut customers = policy.neighbors(Relation::Customer);
        match self.party {
            Party::Routes(_) => customers.next().is_some(),
            Party::Rpki(_) => false,
            Party::Neighbor(asn) => customers.any(|customer| customer == asn),
            Party::KernelRoute { link, .. } => match policy_of(link, policy) {
                Some(interface) => leads_to_customer(interface),
                // A link that is not filtered may lead to another of our routers, and its customers.
                None => customers.next().is_some(),
            },
        }
    }

    /// The missing prefix, if the kernel routes it to a customer of ours.
    pub(crate) fn customer_prefix(&self, policy: &Policy) -> Option<IpNet> {
        let Party::KernelRoute { link, prefix } = self.party else { return None };
        leads_to_customer(policy_of(link, policy)?).then_some(prefix)
    }

    /// Whether the gap is that one of our providers is missing from the feeds.
    pub(crate) fn concerns_provider(&self, policy: &Policy) -> bool {
        policy.neighbors(Relation::Provider).any(|asn| self.party == Party::Neighbor(asn))
    }

    pub(crate) fn concerns_list_of(&self, interface: &InterfacePolicy, policy: &Policy) -> bool {
        self.effect(interface, policy) != FeedState::Whole
    }

    pub(crate) fn concerns_any_list(&self, policy: &Policy) -> bool {
        self.concerns_customers(policy)
            || policy.interfaces.iter().any(|interface| self.concerns_list_of(interface, policy))
    }
}

/// A few words that name the party, for the log and for the reason of a hold.
impl fmt::Display for FeedGap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.party {
            Party::Routes(loss) | Party::Rpki(loss) => {
                write!(f, "{} source {} is {}", loss.kind, loss.name, loss.state)
            }
            Party::Neighbor(asn) => write!(f, "no route feed shows {asn}"),
            Party::KernelRoute { link, .. } => {
                write!(
                    f,
                    "some of the kernel's BGP routes out of {link} are missing from the feeds"
                )
            }
        }
    }
}
