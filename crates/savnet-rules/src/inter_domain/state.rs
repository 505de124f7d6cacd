//! What the methods of a policy keep, and how a route or an RPKI record reaches each part of it.
//!
//! Everything here is a count, or follows from counts. So a route leaves by the same way as it came.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;
use smallvec::SmallVec;

use super::bicone::Bicone;
use super::count::Step;
use super::efp_urpf::AlgorithmA;
use super::graph::Graph;
use super::index::Index;
use super::lists::Patch;
use super::marks::Marks;
use super::neighbors::{Neighbors, Route};
use super::selection::{Kind, SelectionId, Selections};
use super::tables::Table;
use super::validity::{KnownPath, KnownPaths, path_fault};
use super::{Authorization, Path, Rpki};
use crate::{AddrSet, InterfaceName, Method, Policy};

#[derive(Debug)]
pub(super) struct Methods {
    pub(super) neighbors: Neighbors,
    pub(super) index: Index,
    pub(super) selections: Selections,
    /// By the name or pattern of each external interface: its method, and the selection that it
    /// allows or spares.
    pub(super) entries: BTreeMap<InterfaceName, (Method, Option<SelectionId>)>,
    /// What our BGP customers announce.
    pub(super) customers: SelectionId,
    /// Each of these is there only if some method needs it.
    pub(super) paths: Option<KnownPaths>,
    pub(super) bicone: Option<Bicone>,
    algorithm_a: Option<AlgorithmA>,
    /// Whether any method looks beyond the routes of our customers.
    uses_routes: bool,
    validates: bool,
    /// Whether the RPKI data is taken in.
    uses_rpki: bool,
}

impl Methods {
    /// With `needs_cone`, it keeps the provider cone even if no interface uses Bicone.
    pub(super) fn new(policy: &Policy, needs_cone: bool) -> Self {
        let (neighbors, mut selections) = (Neighbors::new(policy), Selections::default());
        let mut entries = BTreeMap::new();
        for entry in &policy.interfaces {
            let Some(external) = entry.external() else { continue };
            let own = || external.neighbors.clone();
            let with_customers = || neighbors.with_customers(&external.neighbors);
            let selection = match external.method {
                Method::BarSav => Some((Kind::BarSav, own())),
                Method::EfpUrpfA => Some((Kind::EfpUrpfA, own())),
                Method::EfpUrpfB => Some((Kind::EfpUrpfB, with_customers())),
                Method::Bicone if policy.bicone.guards => Some((Kind::Behind, with_customers())),
                Method::Bicone => Some((Kind::Behind, Vec::new())),
                Method::Savnet | Method::Acl | Method::StrictUrpf => None,
            };
            let id = selection.map(|(kind, senders)| selections.add(kind, senders));
            entries.insert(entry.name.text(), (external.method, id));
        }
        let uses = |wanted| entries.values().any(|&(method, _)| method == wanted);
        let (validates, has_cone) = (uses(Method::BarSav), uses(Method::Bicone) || needs_cone);
        Self {
            customers: selections.add(Kind::Routes, neighbors.with_customers(&[])),
            index: Index::default(),
            paths: (validates || uses(Method::Bicone)).then(KnownPaths::default),
            bicone: has_cone.then(|| Bicone::new(&policy.bicone, &neighbors)),
            algorithm_a: AlgorithmA::new(&selections),
            uses_routes: entries.values().any(|(method, _)| method.uses_routes()),
            validates,
            uses_rpki: validates || has_cone,
            neighbors,
            selections,
            entries,
        }
    }

    pub(super) fn uses_rpki(&self) -> bool {
        self.uses_rpki
    }

    /// The neighbours of which a route shows that the feeds have them.
    pub(super) fn sighted_senders(&self, route: &Route<'_>) -> impl Iterator<Item = Asn> {
        let (is_default, neighbors) = (route.prefix.prefix_len() == 0, &self.neighbors);
        let loops = route.path.loops_through(neighbors.local);
        route.senders().filter(move |asn| {
            !loops && neighbors.contains(*asn) && (!is_default || neighbors.providers.contains(asn))
        })
    }

    /// All routes have one prefix, and are [heeded](Neighbors::heed). `others` are the tables whose
    /// routes with that prefix stay as they are.
    pub(super) fn replace_routes(
        &mut self,
        before: &[Route<'_>],
        after: &[Route<'_>],
        others: &[&Table],
    ) {
        // With the new routes first, what both have never seems to go.
        for (routes, step) in [(after, Step::Up), (before, Step::Down)] {
            for route in routes {
                self.count_origination(route, step);
                self.count_arrival(route, step);
            }
        }
        let Some(Bicone { cone, .. }) = &mut self.bicone else { return };
        let Some(prefix) = before.first().or(after.first()).map(|it| it.prefix) else { return };
        let senders = before.iter().chain(after).flat_map(Route::senders);
        let mut providers: SmallVec<[Asn; 4]> =
            senders.filter(|asn| self.neighbors.providers.contains(asn)).collect();
        providers.sort_unstable();
        providers.dedup();
        for provider in providers {
            let tables = others.iter().filter(|table| table.has_routes_from(provider));
            let staying: SmallVec<[Route<'_>; 2]> =
                tables.flat_map(|it| it.at(prefix)).filter(|it| self.neighbors.heed(it)).collect();
            for (routes, step) in [(after, Step::Up), (before, Step::Down)] {
                let own = routes.iter().chain(&staying).filter(|route| route.is_from(provider));
                cone.count_prefix(provider, own.map(|it| &**it.path), &self.index.rpki, step);
            }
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
                // Bicone needs the paths only to find those that an ASPA concerns.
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
            if let Some(bicone) = &mut self.bicone {
                bicone.handle_origination(origin, prefix);
            }
            if let Some(algorithm_a) = &mut self.algorithm_a {
                algorithm_a.handle_origination(origin);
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
            if let Some(algorithm_a) = &mut self.algorithm_a {
                algorithm_a.count_route(sender, route.path.origin_or_zero(), step);
                if is_news {
                    algorithm_a.handle_received(route.prefix, &self.index);
                }
            }
        }
    }

    /// The prefixes with a route that `new` judges otherwise than the present data does.
    /// `authorizations` and `aspas` are where the two differ.
    pub(super) fn affected_prefixes(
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
            let climbs_otherwise =
                |it: &Bicone| it.cone.climb(path, old) != it.cone.climb(path, new);
            (self.validates && is_valid() != known.is_valid)
                || self.bicone.as_ref().is_some_and(climbs_otherwise)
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
    pub(super) fn set_rpki(&mut self, new: Rpki, authorizations: &[Authorization], aspas: &[Asn]) {
        self.index.set_rpki(new, authorizations, aspas, self.neighbors.local);
        for authorization in authorizations {
            self.selections.handle_holding(authorization.asn, authorization.prefix);
            if let Some(bicone) = &mut self.bicone {
                bicone.handle_authorization(authorization.prefix);
            }
        }
    }

    /// Brings all sets of ASes up to date. Returns the addresses for which what all Bicone lists
    /// share has changed.
    pub(super) fn settle(&mut self) -> AddrSet {
        if let Some(algorithm_a) = &mut self.algorithm_a {
            algorithm_a.settle(&mut self.selections, &self.index, &self.neighbors);
        }
        self.selections.settle(&self.index);
        let changed = self.bicone.as_mut().map(|bicone| bicone.settle(&self.index));
        self.index.forget_changed_edges();
        changed.unwrap_or_default()
    }

    /// What must be worked out of a selection now, if anything. While `is_partial`, that stays in
    /// `deferred` for another look.
    pub(super) fn take_marks(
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

    pub(super) fn allowlist(&self, id: SelectionId, marks: &Marks) -> Patch {
        let addresses = self.selections[id].addresses(marks, &self.index);
        let windows = marks.windows().into_iter().collect();
        Patch { windows, addresses, spared: AddrSet::default() }
    }

    /// `id` is what guards 2 and 3 spare.
    pub(super) fn blocklist(&self, id: SelectionId, marks: &Marks) -> Patch {
        let Patch { windows, addresses: mut spared, .. } = self.allowlist(id, marks);
        let Some(bicone) = &self.bicone else { return Patch::default() };
        spared = spared.spans().chain(bicone.foreign.intersection(&windows).spans()).collect();
        let addresses = bicone.blocked.intersection(&windows).difference(&spared);
        Patch { windows, addresses, spared }
    }

    pub(super) fn why_invalid(
        &self,
        peer: Asn,
        prefix: IpNet,
        path: &Path,
    ) -> Option<&'static str> {
        let rpki = &self.index.rpki;
        if rpki.origin_is_invalid(prefix, path.origin_or_zero()) {
            return Some("ROV-invalid");
        }
        path_fault(peer, path, &self.neighbors, rpki)
    }
}
