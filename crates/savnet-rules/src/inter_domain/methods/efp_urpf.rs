//! The two algorithms of EFP-uRPF (RFC 8704). Each allows the routes that a neighbour announces, and all
//! other routes of certain origins. On a peer's interface, that peer counts as a customer.

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use crate::count::Step;
use crate::inter_domain::case::Case;
use crate::inter_domain::definition::{Algorithm, Definition, FeedUse, RouteNeeds, RpkiUse};
use crate::inter_domain::graph::paired_with;
use crate::inter_domain::index::Index;
use crate::inter_domain::neighbors::{Neighbors, Route};
use crate::inter_domain::selection::{
    Edges, Originations, Recipe, Roots, Selection, SelectionId, Selections,
};
use crate::maps::SharedMap;
use crate::{ListKind, Urpf};

pub(super) const ALGORITHM_A: Definition = Definition {
    name: "efp-urpf-a",
    list: ListKind::Allow,
    urpf: Urpf::None,
    feeds: Some(FeedUse {
        rpki: RpkiUse::None,
        route_needs: |_| RouteNeeds { own_neighbors: true, customers: false, providers: false },
        start: |_, _| Box::<AlgorithmA>::default(),
    }),
};

pub(super) const ALGORITHM_B: Definition = Definition {
    name: "efp-urpf-b",
    list: ListKind::Allow,
    urpf: Urpf::None,
    feeds: Some(FeedUse {
        rpki: RpkiUse::None,
        route_needs: |_| RouteNeeds { own_neighbors: true, customers: true, providers: false },
        start: |_, _| Box::new(AlgorithmB),
    }),
};

const fn recipe(owner: &'static str, roots: Roots) -> Recipe {
    Recipe {
        owner,
        takes_received: true,
        roots,
        edges: Edges::None,
        takes_authorizations: false,
        originations: Originations::All,
    }
}

/// §3.1.1: an interface takes an origin that a customer or its own neighbour announces, if some prefix
/// of that origin arrived on the interface.
#[derive(Debug, Default)]
struct AlgorithmA {
    selections: Vec<SelectionId>,
    /// By origin and sender: how many routes there are.
    origins: SharedMap<(Asn, Asn), u32>,
    /// The origins that an interface may have gained or lost.
    changed_origins: HashSet<Asn>,
}

impl Algorithm for AlgorithmA {
    fn select(&mut self, on_link: &[Asn], _: &Neighbors, all: &mut Selections) -> SelectionId {
        let id = all.add(recipe(ALGORITHM_A.name, Roots::Chosen), on_link.to_vec());
        if !self.selections.contains(&id) {
            self.selections.push(id);
        }
        id
    }

    fn explain(&self, selection: &Selection, case: &mut Case<'_>) {
        explain(selection, "this neighbour", case);
    }

    fn handle_arrival(&mut self, sender: Asn, route: &Route<'_>, step: Step) {
        let origin = route.path.origin_or_zero();
        let came_or_went = self.origins.update((origin, sender), |count| step.next(count));
        if came_or_went {
            self.changed_origins.insert(origin);
        }
    }

    fn handle_received(&mut self, prefix: IpNet, index: &Index) {
        self.changed_origins.extend(index.announced.at(prefix).map(|(_, origin, _)| origin));
    }

    fn handle_origination(&mut self, origin: Asn, _: IpNet) {
        self.changed_origins.insert(origin);
    }

    fn settle(&mut self, all: &mut Selections, index: &Index, neighbors: &Neighbors) {
        for origin in std::mem::take(&mut self.changed_origins) {
            let senders: Vec<_> = paired_with(&self.origins, origin).collect();
            let is_irrelevant = senders.is_empty() && !all.has_member(origin);
            if origin == Asn(0) || is_irrelevant {
                continue;
            }
            let is_from_customer = senders.iter().any(|asn| neighbors.customers.contains(asn));
            let prefixes = index.originated.get(origin);
            let arrivals = prefixes.flat_map(|prefix| index.received.at(prefix));
            let arrived_from: HashSet<_> = arrivals.map(|(_, sender, _)| sender).collect();
            for &id in &self.selections {
                let selection = &mut all[id];
                let is_announced =
                    is_from_customer || senders.iter().any(|&asn| selection.has_sender(asn));
                let has_arrived = selection.senders.iter().any(|asn| arrived_from.contains(asn));
                selection.ases.set_root(origin, is_announced && has_arrived);
            }
        }
    }
}

/// §3.4: an interface takes every origin that any customer or its own neighbour announces.
#[derive(Debug)]
struct AlgorithmB;

impl Algorithm for AlgorithmB {
    fn select(
        &mut self,
        on_link: &[Asn],
        neighbors: &Neighbors,
        all: &mut Selections,
    ) -> SelectionId {
        all.add(recipe(ALGORITHM_B.name, Roots::Origins), neighbors.with_customers(on_link))
    }

    fn explain(&self, selection: &Selection, case: &mut Case<'_>) {
        explain(selection, "this neighbour or a customer", case);
    }
}

/// `senders` names the neighbours whose routes the algorithm starts from.
fn explain(selection: &Selection, senders: &str, case: &mut Case<'_>) {
    case.name_routes(|route| {
        if let Some(sender) = route.senders().find(|&asn| selection.has_sender(asn)) {
            return Some(format!("is from {sender}"));
        }
        let origin = route.path.origin().filter(|&origin| selection.ases.contains(origin))?;
        Some(format!("has the origin {origin}, a prefix of which {senders} announces"))
    });
    if case.reasons.is_empty() {
        case.add(format!(
            "no route that covers {} is from {senders}, and none has the same origin AS as a route \
             from there",
            case.address
        ));
    }
}
