//! BAR-SAV (draft-ietf-sidrops-bar-sav): allows the addresses of the neighbour's customer cone.
//!
//! The cone starts from the neighbour. It takes in each AS whose ASPA names a member as a provider, and
//! each AS that follows a member in a valid path.

use savnet_codec::Asn;

use crate::inter_domain::case::Case;
use crate::inter_domain::definition::{Algorithm, Definition, FeedUse, RouteNeeds, RpkiUse};
use crate::inter_domain::neighbors::{Neighbors, Route};
use crate::inter_domain::selection::{
    Edges, Originations, Recipe, Roots, Selection, SelectionId, Selections,
};
use crate::inter_domain::validity::route_fault;
use crate::{ListKind, Urpf};

pub(super) const BAR_SAV: Definition = Definition {
    name: "bar-sav",
    list: ListKind::Allow,
    urpf: Urpf::None,
    feeds: Some(FeedUse {
        rpki: RpkiUse::Validation,
        route_needs: |_| RouteNeeds { own_neighbors: true, customers: false, providers: false },
        start: |_, _| Box::new(BarSav),
    }),
};

const CUSTOMER_CONE: Recipe = Recipe {
    owner: BAR_SAV.name,
    takes_received: false,
    roots: Roots::Senders,
    edges: Edges::ToCustomers,
    takes_authorizations: true,
    originations: Originations::Valid,
};

#[derive(Debug)]
struct BarSav;

impl Algorithm for BarSav {
    fn select(&mut self, on_link: &[Asn], _: &Neighbors, all: &mut Selections) -> SelectionId {
        all.add(CUSTOMER_CONE, on_link.to_vec())
    }

    fn explain(&self, selection: &Selection, case: &mut Case<'_>) {
        let cone = &selection.ases;
        let (neighbors, rpki) = (case.neighbors, case.rpki);
        let fault =
            |route: &Route<'_>| route_fault(route.peer, route.prefix, route.path, neighbors, rpki);

        let by_record = case.records.iter().map(|record| (record.to_string(), record.asn));
        let valid_routes = case.routes.iter().filter(|route| fault(route).is_none());
        let by_route =
            valid_routes.filter_map(|route| Some((route.to_string(), route.path.origin()?)));
        let proof = by_record.chain(by_route).find(|&(_, holder)| cone.contains(holder));
        let Some((proof, holder)) = proof else {
            case.add(format!(
                "no ROA, TOA or valid route of an AS in the neighbour's cone covers {}",
                case.address
            ));
            case.name_routes(|route| fault(route).map(|why| format!("is {why}")));
            return;
        };

        case.add(format!("{proof} covers it, and {holder} is in the neighbour's cone"));
        for (asn, brought_in_by) in cone.trail(holder) {
            case.add(match brought_in_by {
                None => format!("{asn} is the neighbour"),
                Some(by) if rpki.names_provider(asn, by) == Some(true) => {
                    format!("the ASPA of {asn} names {by} as a provider")
                }
                Some(by) => format!("{asn} follows {by} in a valid path"),
            });
        }
    }
}
