//! The methods that work from BGP routes and RPKI data, and the tables that hold those.
//!
//! A [`Tracker`] finds what has changed in the evidence, and passes each route and record to
//! [`methods`]. These keep counts from which sets of ASes follow, and mark the addresses that a
//! change concerns. Only those are worked out again. An [`Analysis`] is a tracker that is used once.

mod bicone;
mod cone;
mod count;
mod efp_urpf;
mod explain;
mod graph;
mod index;
mod lists;
mod marks;
mod methods;
mod neighbors;
mod paths;
mod routes;
mod rpki;
mod selection;
mod summary;
mod tables;
mod tracker;
mod validity;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use hashbrown::HashSet;
use savnet_codec::Asn;

pub use self::lists::Lists;
pub(crate) use self::lists::{MethodList, MethodLists};
use self::methods::Methods;
pub use self::paths::Path;
pub use self::routes::{RibId, Routes};
pub use self::rpki::{Authorization, AuthorizationKind, Rpki};
pub use self::summary::{Extent, Summary};
pub use self::tracker::{Progress, Tracker};
use crate::{External, InterfaceName, ListKind, Method, Policy, Role};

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

/// Applies the methods of a policy to evidence that does not change.
#[derive(Debug)]
pub struct Analysis<'a> {
    policy: &'a Policy,
    evidence: &'a Evidence,
    tracker: Tracker,
    lists: Lists,
    /// For a policy without Bicone, this is made when a report asks for the provider cone.
    cone_tracker: OnceLock<Tracker>,
}

fn run_once(methods: Methods, evidence: &Evidence) -> Tracker {
    let mut tracker = Tracker::with_methods(methods);
    tracker.aim_at(evidence);
    tracker.advance(usize::MAX);
    tracker
}

impl<'a> Analysis<'a> {
    pub fn new(policy: &'a Policy, evidence: &'a Evidence) -> Self {
        let mut tracker = run_once(Methods::new(policy, false), evidence);
        let lists = tracker.take_lists();
        Self { policy, evidence, tracker, lists, cone_tracker: OnceLock::new() }
    }

    pub fn lists(&self) -> Lists {
        let sighted: HashSet<_> = self.tracker.sighted().map(|(asn, _)| asn).collect();
        let entries = self.policy.interfaces.iter();
        let states = entries
            .filter_map(|entry| Some((entry.name.text(), self.state(entry.external()?, &sighted))));
        Lists { states: states.collect(), ..self.lists.clone() }
    }

    /// The ASes of Bicone's provider cone, in order.
    pub fn provider_cone(&self) -> Vec<Asn> {
        let bicone = self.with_cone().methods.bicone.iter();
        let mut members: Vec<_> = bicone.flat_map(|it| it.cone.members.members()).collect();
        members.sort_unstable();
        members
    }

    /// See [`Tracker::explain`].
    pub fn explain(&self, interface: InterfaceName, address: IpAddr) -> Vec<String> {
        self.tracker.explain(self.policy, interface, address)
    }

    /// It has taken in all that there is.
    pub fn tracker(&self) -> &Tracker {
        &self.tracker
    }

    /// A tracker that has the provider cone and the RPKI data.
    fn with_cone(&self) -> &Tracker {
        if self.tracker.methods.bicone.is_some() {
            return &self.tracker;
        }
        self.cone_tracker.get_or_init(|| {
            let mut policy = self.policy.clone();
            for entry in &mut policy.interfaces {
                if let Role::External(external) = &mut entry.role {
                    external.method = Method::Savnet;
                }
            }
            run_once(Methods::new(&policy, true), self.evidence)
        })
    }

    /// `sighted` are the neighbours that have routes.
    fn state(&self, external: &External, sighted: &HashSet<Asn>) -> FeedState {
        let Evidence { routes_state, rpki_state, .. } = *self.evidence;
        let method = external.method;
        let has_customers = !self.tracker.methods.neighbors.customers.is_empty();
        let routes = routes_state.filter(|_| method.uses_routes() || has_customers);
        // A feed that shows nothing of this neighbour is more likely wrong than the neighbour idle.
        let is_unseen =
            routes.is_some() && !external.neighbors.iter().any(|it| sighted.contains(it));
        if is_unseen && method.uses_routes() && method.list() == ListKind::Allow {
            return FeedState::Absent;
        }
        routes.max(rpki_state.filter(|_| method.uses_rpki())).unwrap_or_default()
    }
}
