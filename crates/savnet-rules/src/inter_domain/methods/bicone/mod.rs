//! Bicone (draft-qin-savnet-bicone-sav-00, §6.2): blocks the addresses of our provider cone.
//!
//! The draft assumes that no route leaks, and that no peer lies inside our provider cone. Real tables
//! have both, so four guards exempt some addresses. `docs/lists.md` numbers them. Guard 1 is part
//! of the [`cone`], and guard 4 of the [`blocklist`]. What guards 2 and 3 exempt differs by interface,
//! and is that interface's selection.

mod blocklist;
mod cone;
mod explain;
mod settings;
mod summary;

use ipnet::IpNet;
use savnet_codec::Asn;
use smallvec::SmallVec;

use self::blocklist::Blocklist;
pub use self::settings::BiconeSettings;
use crate::count::Step;
use crate::inter_domain::case::Case;
use crate::inter_domain::definition::{
    Algorithm, Definition, FeedUse, MethodSettings, RouteChange, RouteNeeds, RpkiUse,
};
use crate::inter_domain::index::Index;
use crate::inter_domain::lists::Patch;
use crate::inter_domain::neighbors::{Neighbors, Route};
use crate::inter_domain::selection::{
    Edges, Originations, Recipe, Roots, Selection, SelectionId, Selections,
};
use crate::inter_domain::summary::ListFigures;
use crate::inter_domain::{Path, Rpki};
use crate::{ListKind, Urpf};

pub(super) const BICONE: Definition = Definition {
    name: "bicone",
    list: ListKind::Block,
    urpf: Urpf::None,
    feeds: Some(FeedUse { rpki: RpkiUse::Records, route_needs, start }),
};

/// Guard 2 exempts the senders' routes, and guard 3 the ROAs and TOAs of the ASes behind them.
const EXEMPT: Recipe = Recipe {
    owner: BICONE.name,
    takes_received: true,
    roots: Roots::SendersAndPaths,
    edges: Edges::ToAspaCustomers,
    takes_authorizations: true,
    originations: Originations::None,
};

/// Guards 2 and 3 read the routes of the interface's neighbours and of all customers. Guard 4 exempts
/// what foreign ASes announce, which we mostly learn from providers. Without its guards Bicone reads
/// only the providers' paths, and the loss of those makes the list shorter.
fn route_needs(settings: MethodSettings<'_>) -> RouteNeeds {
    let guards = settings.bicone.guards;
    RouteNeeds { own_neighbors: guards, customers: guards, providers: guards }
}

fn start(settings: MethodSettings<'_>, neighbors: &Neighbors) -> Box<dyn Algorithm> {
    let blocklist = Blocklist::new(settings.bicone, neighbors);
    Box::new(Bicone { blocklist, selections: Vec::new() })
}

#[derive(Debug)]
pub(crate) struct Bicone {
    blocklist: Blocklist,
    selections: Vec<SelectionId>,
}

impl Bicone {
    /// The ASes of the cone, in order.
    pub(crate) fn provider_cone(&self) -> Vec<Asn> {
        let mut members: Vec<_> = self.blocklist.cone.members.members().collect();
        members.sort_unstable();
        members
    }
}

impl Algorithm for Bicone {
    fn select(
        &mut self,
        on_link: &[Asn],
        neighbors: &Neighbors,
        all: &mut Selections,
    ) -> SelectionId {
        let has_guards = self.blocklist.settings.guards;
        let senders = if has_guards { neighbors.with_customers(on_link) } else { Vec::new() };
        let id = all.add(EXEMPT, senders);
        if !self.selections.contains(&id) {
            self.selections.push(id);
        }
        id
    }

    fn list(&self, selected: Patch) -> Patch {
        let windows = selected.windows;
        let foreign = self.blocklist.foreign.intersection(&windows);
        let exempt = selected.addresses.spans().chain(foreign.spans()).collect();
        let addresses = self.blocklist.blocked.intersection(&windows).difference(&exempt);
        Patch { windows, addresses, exempt }
    }

    fn explain(&self, selection: &Selection, case: &mut Case<'_>) {
        explain::verdict(&self.blocklist, selection, case);
    }

    fn summarize(&self, selections: &[&Selection], index: &Index) -> Vec<ListFigures> {
        summary::figures(&self.blocklist, selections, index)
    }

    fn reads_other_tables(&self) -> bool {
        true
    }

    /// The cone counts a provider's prefix once, however many of our tables have it.
    fn handle_routes(&mut self, change: RouteChange<'_>, neighbors: &Neighbors, rpki: &Rpki) {
        let RouteChange { before, after, other_tables } = change;
        let Some(prefix) = before.first().or(after.first()).map(|route| route.prefix) else {
            return;
        };
        let senders = before.iter().chain(after).flat_map(Route::senders);
        let mut providers: SmallVec<[Asn; 4]> =
            senders.filter(|asn| neighbors.providers.contains(asn)).collect();
        providers.sort_unstable();
        providers.dedup();
        for provider in providers {
            let tables = other_tables.iter().filter(|table| table.has_routes_from(provider));
            let elsewhere = tables.flat_map(|table| table.at(prefix));
            let staying: SmallVec<[Route<'_>; 2]> =
                elsewhere.filter(|route| neighbors.is_usable(route)).collect();
            for (routes, step) in [(after, Step::Add), (before, Step::Remove)] {
                let own = routes.iter().chain(&staying).filter(|route| route.is_from(provider));
                let paths = own.map(|route| &**route.path);
                self.blocklist.cone.count_prefix(provider, paths, rpki, step);
            }
        }
    }

    fn handle_origination(&mut self, origin: Asn, prefix: IpNet) {
        self.blocklist.handle_origination(origin, prefix);
    }

    fn handle_authorization(&mut self, prefix: IpNet) {
        self.blocklist.handle_authorization(prefix);
    }

    fn rereads_path(&self, path: &Path, old: &Rpki, new: &Rpki) -> bool {
        let cone = &self.blocklist.cone;
        cone.climb(path, old) != cone.climb(path, new)
    }

    fn settle(&mut self, all: &mut Selections, index: &Index, _: &Neighbors) {
        let changed = self.blocklist.settle(index);
        for &id in &self.selections {
            all[id].mark(changed.prefixes());
        }
    }
}
