//! What is known of one address, from which a method explains its verdict.

use std::net::IpAddr;

use super::neighbors::{Neighbors, Route};
use super::validity::KnownPaths;
use super::{Authorization, Rpki};

/// Of many routes that say the same, this many are named.
const MOST_ROUTES_NAMED: usize = 3;

#[derive(Debug)]
pub(crate) struct Case<'a> {
    pub(crate) address: IpAddr,
    /// The routes that cover the address, the most specific first.
    pub(crate) routes: Vec<Route<'a>>,
    /// The ROAs and TOAs that cover it, the most specific first.
    pub(crate) records: Vec<Authorization>,
    pub(crate) neighbors: &'a Neighbors,
    pub(crate) rpki: &'a Rpki,
    /// The paths are kept only if some interface's method uses RPKI data.
    pub(crate) paths: Option<&'a KnownPaths>,
    pub(crate) reasons: Vec<String>,
}

impl Case<'_> {
    pub(crate) fn add(&mut self, reason: String) {
        self.reasons.push(reason);
    }

    /// Adds a reason for each of the first few routes of which `predicate` has something to say. Its
    /// words complete a sentence whose subject is the route.
    pub(crate) fn name_routes(&mut self, predicate: impl Fn(&Route<'_>) -> Option<String>) {
        let sentence = |route: &Route<'_>| Some(format!("{route} {}", predicate(route)?));
        self.reasons.extend(self.routes.iter().filter_map(sentence).take(MOST_ROUTES_NAMED));
    }
}
