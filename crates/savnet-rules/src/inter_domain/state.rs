//! What the methods of a policy keep, and how a route or an RPKI record reaches each part of it.
//!
//! Everything here is a count, or follows from counts. So a route leaves by the same way as it came.

use std::any::Any;
use std::collections::BTreeMap;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::count::Step;
use super::definition::{Algorithm, RouteChange};
use super::graph::Graph;
use super::index::Index;
use super::lists::Patch;
use super::marks::Marks;
use super::neighbors::{Neighbors, Route};
use super::selection::{Edges, Originations, Recipe, Roots, SelectionId, Selections};
use super::validity::{KnownPath, KnownPaths, path_fault};
use super::{Authorization, Method, Rpki};
use crate::{AddrSet, InterfaceName, InterfacePolicy, Policy, Relation};

/// What our BGP customers announce. Set C leaves it out, whatever an interface's method is.
const CUSTOMER_ROUTES: Recipe = Recipe {
    owner: "Set C",
    takes_received: true,
    roots: Roots::Chosen,
    edges: Edges::None,
    takes_authorizations: false,
    originations: Originations::None,
};

/// A list that an algorithm computes. Several interfaces may have the same.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ListId {
    pub(crate) method: Method,
    pub(crate) selection: SelectionId,
    /// Its place in [`State::algorithms`].
    algorithm: usize,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) neighbors: Neighbors,
    pub(crate) index: Index,
    pub(crate) selections: Selections,
    /// By the name or pattern of each external interface: its list, if its method computes one.
    pub(crate) entries: BTreeMap<InterfaceName, Option<ListId>>,
    pub(crate) customers: SelectionId,
    /// They are kept if some list uses RPKI data, to find the routes that a new ASPA concerns.
    pub(crate) paths: Option<KnownPaths>,
    /// One for each method in use.
    algorithms: Vec<(Method, Box<dyn Algorithm>)>,
    /// Whether any list looks beyond the routes of our customers.
    uses_routes: bool,
    validates: bool,
}

fn neighbors_of(policy: &Policy) -> Neighbors {
    let elsewhere = policy.bicone.providers.iter().copied();
    let providers = policy.neighbors(Relation::Provider).chain(elsewhere).collect();
    let customers = policy.neighbors(Relation::Customer).collect();
    let externals = policy.interfaces.iter().filter_map(InterfacePolicy::external);
    let all = externals.flat_map(|external| &external.neighbors).copied();
    Neighbors::new(policy.asn, providers, customers, all)
}

impl State {
    pub(crate) fn new(policy: &Policy) -> Self {
        let mut state = Self::empty(policy);
        for entry in &policy.interfaces {
            if let Some(external) = entry.external() {
                let list = state.add_list(policy, external.method, &external.neighbors);
                state.entries.insert(entry.name.text(), list);
            }
        }
        state
    }

    /// Runs only the part of one method that its interfaces would share.
    pub(crate) fn without_lists(policy: &Policy, method: Method) -> Self {
        let mut state = Self::empty(policy);
        state.start(policy, method);
        state
    }

    fn empty(policy: &Policy) -> Self {
        let neighbors = neighbors_of(policy);
        let mut selections = Selections::default();
        Self {
            customers: selections.add(CUSTOMER_ROUTES, neighbors.with_customers(&[])),
            neighbors,
            index: Index::default(),
            selections,
            entries: BTreeMap::new(),
            paths: None,
            algorithms: Vec::new(),
            uses_routes: false,
            validates: false,
        }
    }

    /// Starts a method's algorithm unless it runs already, and returns its place.
    fn start(&mut self, policy: &Policy, method: Method) -> Option<usize> {
        let feeds = method.definition().feeds.as_ref()?;
        if self.algorithms().all(|(running, _)| running != method) {
            let algorithm = (feeds.start)(policy.method_settings(), &self.neighbors);
            self.algorithms.push((method, algorithm));
        }
        self.algorithms().position(|(running, _)| running == method)
    }

    fn add_list(&mut self, policy: &Policy, method: Method, on_link: &[Asn]) -> Option<ListId> {
        let place = self.start(policy, method)?;
        self.uses_routes = true;
        self.validates |= method.validates_routes();
        if method.uses_rpki() {
            self.paths.get_or_insert_default();
        }
        let (_, algorithm) = &mut self.algorithms[place];
        let selection = algorithm.select(on_link, &self.neighbors, &mut self.selections);
        Some(ListId { method, selection, algorithm: place })
    }

    pub(crate) fn algorithms(&self) -> impl Iterator<Item = (Method, &dyn Algorithm)> {
        self.algorithms.iter().map(|(method, algorithm)| (*method, &**algorithm))
    }

    pub(crate) fn algorithm_of(&self, list: ListId) -> &dyn Algorithm {
        &*self.algorithms[list.algorithm].1
    }

    /// The algorithm of this type, if it runs.
    pub(crate) fn find<A: Algorithm>(&self) -> Option<&A> {
        self.algorithms().find_map(|(_, algorithm)| (algorithm as &dyn Any).downcast_ref())
    }

    /// Whether the RPKI data is taken in.
    pub(crate) fn uses_rpki(&self) -> bool {
        self.algorithms().any(|(method, _)| method.uses_rpki())
    }

    /// The neighbours of which a route shows that the feeds have them.
    pub(crate) fn sighted_senders(&self, route: &Route<'_>) -> impl Iterator<Item = Asn> {
        let (is_default, neighbors) = (route.prefix.prefix_len() == 0, &self.neighbors);
        let loops = route.path.loops_through(neighbors.local);
        route.senders().filter(move |asn| {
            !loops && neighbors.contains(*asn) && (!is_default || neighbors.providers.contains(asn))
        })
    }

    pub(crate) fn replace_routes(&mut self, change: RouteChange<'_>) {
        // With the new routes first, what both have never seems to go.
        for (routes, step) in [(change.after, Step::Up), (change.before, Step::Down)] {
            for route in routes {
                self.count_origination(route, step);
                self.count_arrival(route, step);
            }
        }
        for (_, algorithm) in &mut self.algorithms {
            algorithm.handle_routes(change, &self.neighbors, &self.index.rpki);
        }
    }

    fn count_origination(&mut self, route: &Route<'_>, step: Step) {
        if !self.uses_routes {
            return;
        }
        let (prefix, origin) = (route.prefix, route.path.origin_or_zero());
        let neighbors = &self.neighbors;
        let changed = match &mut self.paths {
            Some(paths) if self.validates => {
                let is_valid = |has_invalid_origin, rpki: &Rpki, hops: &mut Graph| {
                    paths.count(route, has_invalid_origin, step, (neighbors, rpki), hops)
                };
                self.index.count_origination((prefix, origin), step, Some(is_valid))
            }
            paths => {
                // Without validation, the paths serve only to find those that an ASPA concerns.
                let Index { rpki, customers, .. } = &mut self.index;
                if let Some(paths) = paths {
                    paths.count(route, true, step, (neighbors, rpki), customers);
                }
                let unvalidated = None::<fn(bool, &Rpki, &mut Graph) -> bool>;
                self.index.count_origination((prefix, origin), step, unvalidated)
            }
        };
        if changed {
            self.selections.handle_holding(origin, prefix);
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_origination(origin, prefix);
            }
        }
    }

    fn count_arrival(&mut self, route: &Route<'_>, step: Step) {
        for sender in route.senders() {
            if !self.selections.has_sender(sender) {
                continue;
            }
            let is_news = self.index.received.update(route.prefix, sender, |it| step.next(it));
            self.selections.count_route(sender, route, step, is_news);
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_arrival(sender, route, step);
                if is_news {
                    algorithm.handle_received(route.prefix, &self.index);
                }
            }
        }
    }

    /// The prefixes with a route that `new` judges otherwise than the present data does.
    /// `authorizations` and `aspas` are where the two differ.
    pub(crate) fn affected_prefixes(
        &self,
        new: &Rpki,
        authorizations: &[Authorization],
        aspas: &[Asn],
    ) -> Vec<IpNet> {
        let (mut roas, mut affected) = (Marks::default(), Vec::new());
        if self.validates && self.index.announced.len() > 0 {
            roas.add(authorizations.iter().filter(|it| it.is_roa()).map(|roa| roa.prefix));
        }
        for window in roas.windows() {
            for (prefix, origin, old) in self.index.announced.inside(window) {
                if new.origin_is_invalid(prefix, origin) != old.has_invalid_origin {
                    affected.push(prefix);
                }
            }
        }

        let is_judged_otherwise = |known: &&KnownPath| {
            let (old, path) = (&self.index.rpki, &*known.path);
            let is_valid = || path_fault(known.peer, path, &self.neighbors, new).is_none();
            (self.validates && is_valid() != known.is_valid)
                || self.algorithms().any(|(_, algorithm)| algorithm.rereads_path(path, old, new))
        };
        let paths =
            self.paths.iter().flat_map(|all| aspas.iter().flat_map(|&asn| all.through(asn)));
        let origins: HashSet<_> =
            paths.filter(is_judged_otherwise).map(|known| known.path.origin_or_zero()).collect();
        affected.extend(origins.into_iter().flat_map(|origin| self.index.originated.get(origin)));
        affected.sort_unstable();
        affected.dedup();
        affected
    }

    /// No route that is [affected](Self::affected_prefixes) may be counted at this time.
    pub(crate) fn set_rpki(&mut self, new: Rpki, authorizations: &[Authorization], aspas: &[Asn]) {
        self.index.set_rpki(new, authorizations, aspas, self.neighbors.local);
        for authorization in authorizations {
            self.selections.handle_holding(authorization.asn, authorization.prefix);
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_authorization(authorization.prefix);
            }
        }
    }

    /// Brings all sets of ASes up to date, and marks the addresses that they change.
    pub(crate) fn settle(&mut self) {
        for (_, algorithm) in &mut self.algorithms {
            algorithm.settle(&mut self.selections, &self.index, &self.neighbors);
        }
        self.selections.settle(&self.index);
        self.index.forget_changed_edges();
    }

    /// What must be worked out of a selection now, if anything. While `is_partial`, that stays in
    /// `deferred` for another look.
    pub(crate) fn take_marks(
        &mut self,
        id: SelectionId,
        deferred: &mut Marks,
        is_partial: bool,
    ) -> Option<Marks> {
        let selection = &mut self.selections[id];
        let mut marks = selection.take_marks();
        if is_partial {
            deferred.merge(marks.clone());
        } else {
            marks.merge(std::mem::take(deferred));
        }
        for marks in [&mut marks, deferred] {
            marks.limit_to(selection.break_even(&self.index));
        }
        (!marks.is_empty()).then_some(marks)
    }

    /// The marked part of a selection.
    pub(crate) fn selected(&self, id: SelectionId, marks: &Marks) -> Patch {
        let addresses = self.selections[id].addresses(marks, &self.index);
        let windows = marks.windows().into_iter().collect();
        Patch { windows, addresses, spared: AddrSet::default() }
    }
}
