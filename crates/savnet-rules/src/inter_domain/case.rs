//! The chain of records and paths behind a method's verdict, in words.

use std::fmt;
use std::net::IpAddr;

use savnet_codec::Asn;

use super::bicone::Bicone;
use super::neighbors::Route;
use super::selection::Selection;
use super::{Authorization, Path, Tracker};
use crate::{InterfaceName, Method, Policy};

/// Of many routes that say the same, this many are named.
const FEW: usize = 3;

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the route to {} with the path [{}]", self.prefix, self.path)
    }
}

/// What covers one address.
struct Case<'a> {
    address: IpAddr,
    routes: Vec<Route<'a>>,
    records: Vec<Authorization>,
    reasons: Vec<String>,
}

impl Case<'_> {
    fn name_routes(&mut self, words: impl Fn(&Route<'_>) -> Option<String>) {
        self.reasons.extend(
            self.routes
                .iter()
                .filter_map(|route| Some(format!("{route} {}", words(route)?)))
                .take(FEW),
        );
    }
}

impl Tracker {
    /// What routes and RPKI data have to do with a source's verdict on an interface. `policy` is the
    /// one that the tracker was made for.
    pub fn explain(
        &self,
        policy: &Policy,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Vec<String> {
        let methods = &self.methods;
        let entry = policy.position(interface).map(|index| policy.interfaces[index].name.text());
        let Some(&(method, selection)) = entry.and_then(|name| methods.entries.get(&name)) else {
            return Vec::new();
        };
        let routes = self.tables.covering(address.into());
        let mut routes: Vec<_> = routes.filter(|route| methods.neighbors.heed(route)).collect();
        routes.sort_by_key(|route| (std::cmp::Reverse(route.prefix), route.path.asns()));
        routes.dedup_by_key(|route| (route.prefix, route.path, route.peer));
        let records = methods.index.rpki.covering(address.into());
        let records = records.filter(|it| it.asn != Asn(0)).collect();
        let mut case = Case { address, routes, records, reasons: Vec::new() };
        if let Some(selection) = selection.map(|id| &methods.selections[id]) {
            match (method, &methods.bicone) {
                (Method::Bicone, Some(bicone)) => self.explain_bicone(bicone, selection, &mut case),
                (Method::BarSav, _) => self.explain_bar_sav(selection, &mut case),
                _ => explain_efp_urpf(method, selection, &mut case),
            }
        }
        case.name_routes(|route| {
            let customer =
                route.senders().find(|sender| methods.neighbors.customers.contains(sender))?;
            Some(format!("is from our customer {customer}, so no SPA blocks it"))
        });
        case.reasons.dedup();
        case.reasons
    }

    fn explain_bicone(&self, bicone: &Bicone, spared: &Selection, case: &mut Case<'_>) {
        let cone = &bicone.cone.members;
        let on_side =
            |inside| case.records.iter().filter(move |it| bicone.side(it, cone) == Some(inside));
        let Some(widest) = on_side(true).next_back() else {
            case.reasons.push(format!(
                "no ROA or TOA of an AS in the provider cone covers {}",
                case.address
            ));
            return;
        };
        let (widest, mut reasons, mut told) = (widest.prefix, Vec::new(), Vec::new());
        for record in on_side(true) {
            reasons.push(format!("{record} covers it, and {} is in the provider cone", record.asn));
            for (asn, by) in cone.trail(record.asn) {
                if !told.contains(&asn) {
                    told.push(asn);
                    reasons.push(self.admission(bicone, asn, by));
                }
            }
        }
        let blocked = bicone.blocked.contains(case.address);
        let rivals = on_side(false).filter(|_| !blocked);
        reasons.extend(
            rivals.map(|record| {
                format!("but so does {record}, and {} is outside the cone", record.asn)
            }),
        );
        case.reasons.extend(reasons);
        if !blocked || !bicone.settings.guards {
            return;
        }

        case.name_routes(|route| {
            route
                .senders()
                .find(|&asn| spared.has_sender(asn))
                .map(|asn| format!("is from {asn}, so guard 2 spares it"))
        });
        let behind = &spared.ases;
        for record in case.records.iter().filter(|record| behind.contains(record.asn)) {
            let trail: Vec<_> = behind.trail(record.asn).map(|(asn, _)| asn.to_string()).collect();
            let trail = trail.join(", whose ASPA names ");
            case.reasons.push(format!(
                "guard 3 spares {record}: {trail}, is a neighbour here, a customer, or on one of \
                 their paths"
            ));
        }
        let foreign = "has its origin outside the cone, so guard 4 spares it";
        case.name_routes(|route| {
            let is_foreign = bicone.is_foreign(route.path.origin_or_zero());
            (is_foreign && widest.contains(&route.prefix)).then(|| foreign.into())
        });
    }

    /// The least of the shortest paths by which step 6 admits an AS.
    fn admitting_path(&self, bicone: &Bicone, asn: Asn) -> Option<&Path> {
        let provider = bicone.cone.admitting(asn).next()?;
        let known = self.methods.paths.as_ref()?.through(asn);
        let known = known.filter(|it| it.path.senders(it.peer).any(|sender| sender == provider));
        let paths = known.map(|it| &*it.path);
        let paths =
            paths.filter(|it| bicone.cone.climb(it, &self.methods.index.rpki).contains(&asn));
        paths.min_by_key(|path| (path.asns().len(), path.asns()))
    }

    fn admission(&self, bicone: &Bicone, asn: Asn, by: Option<Asn>) -> String {
        let is_admitted = by.is_none() && !self.methods.neighbors.providers.contains(&asn);
        let path = is_admitted.then(|| self.admitting_path(bicone, asn)).flatten();
        match (by, path.map(|path| (path, bicone.cone.climb(path, &self.methods.index.rpki)))) {
            (Some(customer), _) => {
                format!("{asn} is a provider of {customer}, by the ASPA of {customer}")
            }
            (None, Some((path, &[.., below, top]))) => {
                let proof = match bicone.cone.is_tier1(top) {
                    true => format!("{top} is a Tier-1"),
                    false => format!("the ASPA of {below} names {top}"),
                };
                format!("{asn} is on the way up in a provider's path [{path}], in which {proof}")
            }
            _ => format!("{asn} is our direct provider"),
        }
    }

    fn explain_bar_sav(&self, selection: &Selection, case: &mut Case<'_>) {
        let cone = &selection.ases;
        let fault = |route: &Route<'_>| self.why_invalid(route.peer, route.prefix, route.path);
        let records = case.records.iter().map(|record| (record.to_string(), Some(record.asn)));
        let valid = case.routes.iter().filter(|route| fault(route).is_none());
        let mut proofs = records.chain(valid.map(|route| (route.to_string(), route.path.origin())));
        let Some((proof, holder)) =
            proofs.find_map(|(words, asn)| Some((words, asn.filter(|&asn| cone.contains(asn))?)))
        else {
            case.reasons.push(format!(
                "no ROA, TOA or valid route of an AS in the neighbour's cone covers {}",
                case.address
            ));
            return case.name_routes(|route| fault(route).map(|why| format!("is {why}")));
        };
        case.reasons.push(format!("{proof} covers it, and {holder} is in the neighbour's cone"));
        case.reasons.extend(cone.trail(holder).map(|(asn, by)| match by {
            None => format!("{asn} is the neighbour"),
            Some(by) if self.methods.index.rpki.names_provider(asn, by) == Some(true) => {
                format!("the ASPA of {asn} names {by} as a provider")
            }
            Some(by) => format!("{asn} follows {by} in a valid path"),
        }));
    }
}

fn explain_efp_urpf(method: Method, selection: &Selection, case: &mut Case<'_>) {
    let link =
        if method == Method::EfpUrpfA { "this neighbour" } else { "this neighbour or a customer" };
    case.name_routes(|route| match route.senders().find(|&asn| selection.has_sender(asn)) {
        Some(sender) => Some(format!("is from {sender}")),
        None => {
            let origin = route.path.origin().filter(|&origin| selection.ases.contains(origin))?;
            Some(format!("has the origin {origin}, a prefix of which {link} announces"))
        }
    });
    if case.reasons.is_empty() {
        case.reasons.push(format!(
            "no route that covers {} is from {link}, or has the origin of one that is",
            case.address
        ));
    }
}
