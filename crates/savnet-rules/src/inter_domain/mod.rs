//! The methods that work from BGP routes and RPKI data, and the tables that hold those.

mod allowlists;
mod bicone;
mod cone;
mod explain;
mod index;
mod paths;
mod routes;
mod rpki;
mod summary;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use self::bicone::Bicone;
use self::index::Index;
pub use self::paths::Path;
pub use self::routes::{RibId, Routes};
pub use self::rpki::{Authorization, AuthorizationKind, Rpki};
pub use self::summary::{Extent, Summary};
use crate::{AddrSet, External, InterfaceName, Method, Policy, Relation};

/// How far a feed can be relied on, from best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FeedState {
    #[default]
    Whole,
    /// It is stale, or has shrunk sharply. No list tightens on its word.
    Doubtful,
    /// It is missing, empty or expired. Lists that need it only count.
    Absent,
}

/// The inputs at one moment. A clone is cheap.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Evidence {
    pub routes: Vec<Routes>,
    pub rpki: Arc<Rpki>,
    /// `None` if no such feed is configured.
    pub routes_state: Option<FeedState>,
    pub rpki_state: Option<FeedState>,
}

/// What a method yields for one `[[interface]]`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct MethodList {
    /// Allowed or blocked, as the method has it.
    pub(crate) addresses: AddrSet,
    /// What a blocklist leaves out for a positive reason.
    pub(crate) spared: AddrSet,
    pub(crate) state: FeedState,
}

/// The outcome of an [`Analysis`], for [`Rules::handle_lists`](crate::Rules::handle_lists).
#[derive(Debug, Clone, Default)]
pub struct Lists {
    /// By the name or pattern of each external interface.
    pub(crate) by_entry: BTreeMap<InterfaceName, MethodList>,
    /// What our BGP customers announce, which Set C leaves out.
    pub(crate) customers: AddrSet,
}

impl Lists {
    /// Leaves a prefix out of Set C, as if a customer announced it.
    pub fn exempt_from_set_c(&mut self, prefix: IpNet) {
        self.customers.insert(prefix);
    }
}

/// Applies the methods of a policy to the evidence. What several interfaces share is worked out
/// once, when it is first needed.
#[derive(Debug)]
pub struct Analysis<'a> {
    policy: &'a Policy,
    evidence: &'a Evidence,
    index: Index<'a>,
    providers: Vec<Asn>,
    customers: Vec<Asn>,
    /// The customers and peers that are not also providers.
    not_providers: HashSet<Asn>,
    bicone: OnceLock<Bicone<'a>>,
    valid_routes: OnceLock<allowlists::ValidRoutes>,
}

impl<'a> Analysis<'a> {
    pub fn new(policy: &'a Policy, evidence: &'a Evidence) -> Self {
        let mut providers: Vec<_> = policy
            .neighbors(Relation::Provider)
            .chain(policy.bicone.providers.iter().copied())
            .collect();
        providers.sort_unstable();
        providers.dedup();
        let customers: Vec<_> = policy.neighbors(Relation::Customer).collect();
        let others = customers.iter().copied().chain(policy.neighbors(Relation::Peer));
        let not_providers: HashSet<_> = others.filter(|asn| !providers.contains(asn)).collect();
        let index =
            Index::new(evidence, policy.asn, providers.iter().chain(&not_providers).copied());
        Self {
            policy,
            evidence,
            index,
            providers,
            customers,
            not_providers,
            bicone: OnceLock::new(),
            valid_routes: OnceLock::new(),
        }
    }

    pub fn lists(&self) -> Lists {
        let entries = self.policy.interfaces.iter();
        Lists {
            by_entry: entries
                .filter_map(|entry| Some((entry.name.text(), self.list(entry.external()?))))
                .collect(),
            customers: self.index.routes_from(&self.customers).map(|route| route.prefix).collect(),
        }
    }

    /// The ASes of Bicone's provider cone, in order.
    pub fn provider_cone(&self) -> Vec<Asn> {
        self.bicone().cone.members().collect()
    }

    fn bicone(&self) -> &Bicone<'a> {
        self.bicone.get_or_init(|| Bicone::new(self, self.policy.bicone.guards))
    }

    /// The prefixes of an allowlist, in no order and with repeats.
    fn allowed(&self, external: &External) -> Vec<IpNet> {
        match external.method {
            Method::BarSav => self.bar_sav(&external.neighbors),
            Method::EfpUrpfA => self.efp_urpf_a(&external.neighbors),
            Method::EfpUrpfB => self.efp_urpf_b(&external.neighbors),
            Method::Savnet | Method::Acl | Method::StrictUrpf | Method::Bicone => Vec::new(),
        }
    }

    fn list(&self, external: &External) -> MethodList {
        let Evidence { routes_state, rpki_state, .. } = *self.evidence;
        let method = external.method;
        let routes = routes_state.filter(|_| method.uses_routes() || !self.customers.is_empty());
        let mut list = MethodList {
            state: routes.max(rpki_state.filter(|_| method.uses_rpki())).unwrap_or_default(),
            ..MethodList::default()
        };
        if method == Method::Bicone {
            (list.addresses, list.spared) = self.bicone().list(self, &external.neighbors);
        } else if method.uses_routes() {
            list.addresses = self.allowed(external).into_iter().collect();
            // A feed that shows nothing of this neighbour is more likely wrong than the neighbour idle.
            let unseen =
                routes.is_some() && self.index.routes_from(&external.neighbors).next().is_none();
            if unseen || list.addresses.is_empty() {
                list.state = FeedState::Absent;
            }
        }
        list
    }
}
