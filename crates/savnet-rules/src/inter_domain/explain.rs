//! The chain of records and paths behind a method's verdict, in words.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::Asn;

use super::index::{Closure, Route};
use super::{Analysis, Authorization};
use crate::{InterfaceName, Method};

/// Of many routes that say the same, this many are named.
const FEW: usize = 3;

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the route to {} with the path [{}]", self.prefix, self.path)
    }
}

/// Each step from `asn` back to where the closure started: an AS, and the one that brought it in.
fn trail(members: &Closure, asn: Asn) -> impl Iterator<Item = (Asn, Option<Asn>)> {
    let step = |asn| members.get(&asn).map(|&by| (asn, by));
    std::iter::successors(step(asn), move |&(_, by)| step(by?))
}

/// What covers one address.
struct Case<'a> {
    address: IpAddr,
    routes: Vec<Route<'a>>,
    records: Vec<&'a Authorization>,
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

impl Analysis<'_> {
    /// What routes and RPKI data have to do with a source's verdict on an interface.
    pub fn explain(&self, interface: InterfaceName, address: IpAddr) -> Vec<String> {
        let external = self
            .policy
            .position(interface)
            .and_then(|index| self.policy.interfaces[index].external());
        let Some(external) = external else { return Vec::new() };
        let mut routes: Vec<_> =
            self.index.routes().filter(|route| route.prefix.contains(&address)).collect();
        routes.sort_by_key(|route| (std::cmp::Reverse(route.prefix), route.path.asns()));
        routes.dedup_by_key(|route| (route.prefix, route.path, route.peer));
        let records =
            self.index.rpki.covering(IpNet::from(address)).filter(|it| it.asn != Asn(0)).collect();
        let mut case = Case { address, routes, records, reasons: Vec::new() };
        match external.method {
            Method::Bicone => self.explain_bicone(&external.neighbors, &mut case),
            Method::BarSav => self.explain_bar_sav(&external.neighbors, &mut case),
            Method::EfpUrpfA | Method::EfpUrpfB => {
                self.explain_efp_urpf(external.method, &external.neighbors, &mut case)
            }
            Method::Savnet | Method::Acl | Method::StrictUrpf => {}
        }
        case.name_routes(|route| {
            let customer = route.senders().find(|sender| self.customers.contains(sender))?;
            Some(format!("is from our customer {customer}, so no SPA blocks it"))
        });
        case.reasons.dedup();
        case.reasons
    }

    fn explain_bicone(&self, neighbors: &[Asn], case: &mut Case<'_>) {
        let bicone = self.bicone();
        let on_side =
            |inside| case.records.iter().filter(move |it| bicone.side(self, it) == Some(inside));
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
            for (asn, by) in trail(&bicone.cone.members, record.asn) {
                if !told.contains(&asn) {
                    told.push(asn);
                    reasons.push(self.admission(asn, by));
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
        if !blocked || !self.policy.bicone.guards {
            return;
        }

        let senders = self.with_customers(neighbors);
        case.name_routes(|route| {
            route
                .senders()
                .find(|asn| senders.contains(asn))
                .map(|asn| format!("is from {asn}, so guard 2 spares it"))
        });
        let behind = self.behind(&senders);
        for record in case.records.iter().filter(|record| behind.contains_key(&record.asn)) {
            let trail: Vec<_> =
                trail(&behind, record.asn).map(|(asn, _)| asn.to_string()).collect();
            let trail = trail.join(", whose ASPA names ");
            case.reasons.push(format!("guard 3 spares {record}: {trail}, is a neighbour here, a customer, or on one of their paths"));
        }
        let foreign = "has its origin outside the cone, so guard 4 spares it";
        case.name_routes(|route| {
            (bicone.is_foreign(route) && widest.contains(&route.prefix)).then(|| foreign.into())
        });
    }

    fn admission(&self, asn: Asn, by: Option<Asn>) -> String {
        let path = self.bicone().cone.paths.get(&asn).filter(|_| !self.providers.contains(&asn));
        match (by, path.map(|path| (path, self.climb(path)))) {
            (Some(customer), _) => {
                format!("{asn} is a provider of {customer}, by the ASPA of {customer}")
            }
            (None, Some((path, &[.., below, top]))) => {
                let proof = match self.policy.bicone.tier1.contains(&top) {
                    true => format!("{top} is a Tier-1"),
                    false => format!("the ASPA of {below} names {top}"),
                };
                format!("{asn} is on the way up in a provider's path [{path}], in which {proof}")
            }
            _ => format!("{asn} is our direct provider"),
        }
    }

    fn explain_bar_sav(&self, neighbors: &[Asn], case: &mut Case<'_>) {
        let cone = self.customer_cone(neighbors);
        let records = case.records.iter().map(|record| (record.to_string(), Some(record.asn)));
        let valid = case.routes.iter().filter(|route| self.invalidity(route).is_none());
        let mut proofs = records.chain(valid.map(|route| (route.to_string(), route.path.origin())));
        let Some((proof, holder)) = proofs
            .find_map(|(words, asn)| Some((words, asn.filter(|asn| cone.contains_key(asn))?)))
        else {
            case.reasons.push(format!(
                "no ROA, TOA or valid route of an AS in the neighbour's cone covers {}",
                case.address
            ));
            return case.name_routes(|route| self.invalidity(route).map(|why| format!("is {why}")));
        };
        case.reasons.push(format!("{proof} covers it, and {holder} is in the neighbour's cone"));
        case.reasons.extend(trail(&cone, holder).map(|(asn, by)| match by {
            None => format!("{asn} is the neighbour"),
            Some(by) if self.index.rpki.names_provider(asn, by) == Some(true) => {
                format!("the ASPA of {asn} names {by} as a provider")
            }
            Some(by) => format!("{asn} follows {by} in a valid path"),
        }));
    }

    fn explain_efp_urpf(&self, method: Method, neighbors: &[Asn], case: &mut Case<'_>) {
        let (senders, origins, link) = match method {
            Method::EfpUrpfA => {
                (neighbors.to_vec(), self.efp_urpf_a_origins(neighbors), "this neighbour")
            }
            _ => (
                self.with_customers(neighbors),
                self.customer_origins(neighbors),
                "this neighbour or a customer",
            ),
        };
        case.name_routes(|route| match route.senders().find(|asn| senders.contains(asn)) {
            Some(sender) => Some(format!("is from {sender}")),
            None => route.path.origin().filter(|origin| origins.contains(origin)).map(|origin| {
                format!("has the origin {origin}, a prefix of which {link} announces")
            }),
        });
        if case.reasons.is_empty() {
            case.reasons.push(format!(
                "no route that covers {} is from {link}, or has the origin of one that is",
                case.address
            ));
        }
    }
}
