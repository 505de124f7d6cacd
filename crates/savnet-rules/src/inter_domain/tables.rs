//! The route tables as far as they have been taken in, and the newer ones that they are to become.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::neighbors::{Neighbors, Route};
use super::routes::RouteMap;
use super::{RibId, Routes};
use crate::count::Step;

/// Pairs a table with its next version. Any pairing of one peer's tables would give the right
/// result, and this one gives the least difference.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableKey {
    peer: Asn,
    rib: RibId,
    afi: Afi,
    /// Tells apart tables that agree in all else.
    number: usize,
}

/// One family of one peer's routes.
#[derive(Debug)]
pub(crate) struct Table {
    peer: Asn,
    routes: RouteMap,
    goal: Option<Goal>,
    /// Whether the latest evidence has this table.
    is_wanted: bool,
    /// How many routes the table has from each of our neighbours.
    senders: HashMap<Asn, u32>,
}

/// The routes that a table is to have.
#[derive(Debug)]
struct Goal {
    routes: RouteMap,
    /// Before this prefix, the table already equals `routes`. `None` until the first slice.
    resume_at: Option<IpNet>,
}

/// Some of the changes that take a table to its goal.
#[derive(Debug)]
pub(crate) struct Slice {
    /// The prefixes whose routes differ, in order.
    pub(crate) prefixes: Vec<IpNet>,
    /// The first prefix that was left for the next slice.
    next: Option<IpNet>,
}

fn routes_at(peer: Asn, routes: &RouteMap, prefix: IpNet) -> impl Iterator<Item = Route<'_>> {
    routes.at(prefix).map(move |(prefix, _, path)| Route { peer, prefix, path })
}

impl Table {
    fn new(peer: Asn) -> Self {
        Self {
            peer,
            routes: RouteMap::default(),
            goal: None,
            is_wanted: false,
            senders: HashMap::new(),
        }
    }

    /// Makes one family of `routes` the goal, unless the table is midway to an earlier goal. Returns
    /// whether that leaves the table behind `routes`.
    fn aim_at(&mut self, routes: &RouteMap, afi: Afi) -> bool {
        if let Some(goal) = &self.goal
            && goal.resume_at.is_some()
        {
            return !goal.routes.has_copy_of(routes, afi);
        }
        self.goal = if self.routes.has_copy_of(routes, afi) {
            None
        } else {
            Some(Goal { routes: routes.only(afi), resume_at: None })
        };
        false
    }

    pub(crate) fn at(&self, prefix: IpNet) -> impl Iterator<Item = Route<'_>> {
        routes_at(self.peer, &self.routes, prefix)
    }

    /// The routes that the table is to have for a prefix.
    pub(crate) fn goal_at(&self, prefix: IpNet) -> impl Iterator<Item = Route<'_>> {
        let routes = self.goal.as_ref().map_or(&self.routes, |goal| &goal.routes);
        routes_at(self.peer, routes, prefix)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.routes.len() == 0
    }

    pub(crate) fn has_routes_from(&self, neighbor: Asn) -> bool {
        self.senders.contains_key(&neighbor)
    }

    /// The changes to up to `limit` prefixes.
    pub(crate) fn slice(&self, limit: usize) -> Slice {
        let mut prefixes = Vec::new();
        let Some(goal) = &self.goal else { return Slice { prefixes, next: None } };
        for (prefix, _) in self.routes.differences(&goal.routes, goal.resume_at) {
            if prefixes.last() == Some(&prefix) {
                continue;
            }
            if prefixes.len() == limit {
                return Slice { prefixes, next: Some(prefix) };
            }
            prefixes.push(prefix);
        }
        Slice { prefixes, next: None }
    }

    pub(crate) fn take_in(&mut self, slice: &Slice) {
        let Some(mut goal) = self.goal.take() else { return };
        if slice.next.is_none() {
            self.routes = goal.routes;
            return;
        }
        for &prefix in &slice.prefixes {
            let old: Vec<_> = self.routes.at(prefix).map(|(_, path_id, _)| path_id).collect();
            for path_id in old {
                self.routes.update(prefix, path_id, |_| None);
            }
            for (_, path_id, path) in goal.routes.at(prefix) {
                self.routes.update(prefix, path_id, |_| Some(path.clone()));
            }
        }
        goal.resume_at = slice.next;
        self.goal = Some(goal);
    }

    /// `changes` are the routes of a slice that came and went. Returns whether any sender came or went.
    pub(crate) fn count_senders(&mut self, changes: Vec<(Asn, Step)>) -> bool {
        let mut any_came_or_went = false;
        for (sender, step) in changes {
            let came_or_went = step.apply_in(&mut self.senders, sender);
            if came_or_went {
                any_came_or_went = true;
            }
        }
        any_came_or_went
    }
}

#[derive(Debug, Default)]
pub(crate) struct Tables(BTreeMap<TableKey, Table>);

impl Tables {
    /// Makes `feeds` the goal. A table that is midway first goes on to its earlier goal. Returns
    /// whether that leaves any table behind `feeds`.
    pub(crate) fn aim_at(&mut self, feeds: &[Routes]) -> bool {
        for table in self.0.values_mut() {
            table.is_wanted = false;
        }

        let mut any_behind = false;
        for (&id, rib) in feeds.iter().flat_map(|feed| &feed.ribs) {
            for afi in Afi::ALL.into_iter().filter(|&afi| rib.routes.family_len(afi) > 0) {
                let key = TableKey { peer: rib.peer, rib: id, afi, number: 0 };
                let is_behind = self.assign(key, &rib.routes);
                if is_behind {
                    any_behind = true;
                }
            }
        }

        // A table that the feeds no longer have is emptied first, and removed once it is empty.
        self.0.retain(|key, table| {
            if !table.is_wanted {
                let is_behind = table.aim_at(&RouteMap::default(), key.afi);
                if is_behind {
                    any_behind = true;
                }
            }
            table.goal.is_some() || !table.is_empty()
        });
        any_behind
    }

    /// Makes `routes` the goal of the first table from `key` on that is not yet wanted. Returns
    /// whether that table is left behind.
    fn assign(&mut self, mut key: TableKey, routes: &RouteMap) -> bool {
        loop {
            let table = self.0.entry(key).or_insert_with(|| Table::new(key.peer));
            if !table.is_wanted {
                table.is_wanted = true;
                return table.aim_at(routes, key.afi);
            }
            key.number += 1;
        }
    }

    /// The tables that differ from their goals, the smallest first. A customer's table then never
    /// waits for a provider's.
    pub(crate) fn outdated(&self) -> Vec<TableKey> {
        let size = |table: &Table| Some(table.goal.as_ref()?.routes.len().max(table.routes.len()));
        let mut keys: Vec<_> =
            self.0.iter().filter_map(|(&key, table)| Some((size(table)?, key))).collect();
        keys.sort_unstable();
        keys.into_iter().map(|(_, key)| key).collect()
    }

    pub(crate) fn get(&self, key: TableKey) -> &Table {
        &self.0[&key]
    }

    pub(crate) fn get_mut(&mut self, key: TableKey) -> Option<&mut Table> {
        self.0.get_mut(&key)
    }

    /// The tables that have routes from any of these neighbours.
    pub(crate) fn with_any_of(&self, neighbors: &HashSet<Asn>) -> Vec<TableKey> {
        let has_any = |table: &Table| table.senders.keys().any(|asn| neighbors.contains(asn));
        self.0.iter().filter(|(_, table)| has_any(table)).map(|(&key, _)| key).collect()
    }

    /// The tables among `keys` that have the same family as `key`, except that table itself.
    pub(crate) fn others_of_family(&self, key: TableKey, keys: &[TableKey]) -> Vec<&Table> {
        let others = keys.iter().filter(|other| **other != key && other.afi == key.afi);
        others.filter_map(|other| self.0.get(other)).collect()
    }

    fn of_family(&self, afi: Afi) -> impl Iterator<Item = &Table> {
        self.0.iter().filter(move |(key, _)| key.afi == afi).map(|(_, table)| table)
    }

    pub(crate) fn has_family(&self, afi: Afi) -> bool {
        self.of_family(afi).any(|table| !table.is_empty())
    }

    /// Each neighbour and family that has a route which does not loop, perhaps more than once.
    pub(crate) fn senders(&self) -> impl Iterator<Item = (Asn, Afi)> {
        self.0.iter().flat_map(|(key, table)| table.senders.keys().map(|&asn| (asn, key.afi)))
    }

    pub(crate) fn at(&self, prefix: IpNet) -> impl Iterator<Item = Route<'_>> {
        self.of_family(Afi::of(prefix)).flat_map(move |table| table.at(prefix))
    }

    pub(crate) fn covering(&self, prefix: IpNet) -> impl Iterator<Item = Route<'_>> {
        self.of_family(Afi::of(prefix)).flat_map(move |table| {
            let peer = table.peer;
            table.routes.covering(prefix).map(move |(prefix, _, path)| Route { peer, prefix, path })
        })
    }

    /// The usable routes from some of our neighbours. This reads every table that has any of them.
    pub(crate) fn routes_from<'a>(
        &'a self,
        senders: &'a [Asn],
        neighbors: &'a Neighbors,
    ) -> impl Iterator<Item = Route<'a>> {
        let has_any = |table: &&Table| senders.iter().any(|&asn| table.has_routes_from(asn));
        let routes = self.0.values().filter(has_any).flat_map(|table| {
            table.routes.iter().map(|(prefix, _, path)| Route { peer: table.peer, prefix, path })
        });
        routes.filter(|route| {
            neighbors.is_usable(route) && route.senders().any(|asn| senders.contains(&asn))
        })
    }
}
