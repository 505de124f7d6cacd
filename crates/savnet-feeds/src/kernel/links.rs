//! All links, and the filtered interfaces that each one's addresses and routes concern.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use savnet_rules::{Alias, InterfaceName, Link, Policy, Relation, Urpf};
use smallvec::SmallVec;

use super::event::{Index, LinkKind, RawLink};

/// A kernel rule holds 128 expressions. Frames to further ports' addresses go unchecked.
const MAX_BRIDGE_ADDRESSES: usize = 100;

/// A filtered interface's interest in the addresses and routes of one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Interest {
    pub(super) name: InterfaceName,
    pub(super) tie: Tie,
    /// Whether the interface is an edge. An external interface needs only what is on the link.
    pub(super) edge: bool,
    pub(super) urpf: Urpf,
    /// Whether some list needs the BGP routes that lead out of the interface.
    needs_feed: bool,
    /// The link's routing table.
    pub(super) table: u32,
}

/// What the link is to the interface. A macvlan and its parent face the same hosts, and Linux
/// answers ARP on either for the addresses of both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tie {
    Itself,
    /// A macvlan without a policy of its own, which counts as a part of the interface.
    Alias,
    /// A link whose prefixes the interface permits, but does not advertise. That is its macvlan with
    /// a policy, its parent without a policy, or another macvlan of that parent without a policy.
    Relative,
}

pub(super) type Interests = SmallVec<[Interest; 1]>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Dependence {
    /// A macvlan or the like.
    Child,
    Vlan,
    /// A port of a bridge, a bond or a VRF.
    Port,
}

/// The order of the fields puts the dependents of one link side by side.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Dependency {
    base: Index,
    dependence: Dependence,
    dependent: Index,
}

/// The links that a link depends on.
fn bases(link: &RawLink) -> impl Iterator<Item = (Index, Dependence)> + use<> {
    let parent = match link.kind {
        LinkKind::Child { parent, .. } => Some((parent, Dependence::Child)),
        LinkKind::Vlan { parent } => Some((parent, Dependence::Vlan)),
        _ => None,
    };
    parent.into_iter().chain(link.master.map(|master| (master, Dependence::Port)))
}

fn has_edge(interests: &[Interest]) -> bool {
    interests.iter().any(|interest| interest.edge)
}

#[derive(Debug, Default)]
pub(super) struct Links {
    all: HashMap<Index, RawLink>,
    dependencies: BTreeSet<Dependency>,
    vrf_tables: HashMap<Index, u32>,
    watched: HashMap<Index, Interests>,
    /// The links that have a policy. While old notifications are replayed, two may have one name.
    filtered: BTreeSet<(InterfaceName, Index)>,
    /// The names whose [description](Self::describe) may have changed since they were last taken.
    outdated: BTreeSet<InterfaceName>,
    /// The routing tables of the watched links that need a route feed.
    feed_tables: BTreeSet<u32>,
}

impl Links {
    pub(super) fn get(&self, index: Index) -> Option<&RawLink> {
        self.all.get(&index)
    }

    pub(super) fn indexes(&self) -> impl Iterator<Item = Index> {
        self.all.keys().copied()
    }

    /// Adds, changes or removes a link. Returns the links whose interests may have changed as a
    /// result. They keep their old interests until [`watch`](Self::watch) is called.
    pub(super) fn set(&mut self, index: Index, new: Option<RawLink>) -> Vec<Index> {
        let old = self.all.remove(&index);
        self.vrf_tables.remove(&index);

        let mut neighbors = vec![index];
        for (base, dependence) in old.iter().flat_map(bases) {
            self.dependencies.remove(&Dependency { base, dependence, dependent: index });
            neighbors.push(base);
        }
        for (base, dependence) in new.iter().flat_map(bases) {
            self.dependencies.insert(Dependency { base, dependence, dependent: index });
            neighbors.push(base);
        }
        neighbors.extend(self.children_of(index));
        neighbors.extend(self.dependents(index, Dependence::Port));
        for neighbor in neighbors {
            self.outdate(neighbor);
        }

        let parent = new.as_ref().or(old.as_ref()).and_then(RawLink::parent);
        if let Some(new) = new {
            if let LinkKind::Vrf { table } = new.kind {
                self.vrf_tables.insert(index, table);
            }
            self.all.insert(index, new);
        }

        let mut affected = vec![index];
        if let Some(parent) = parent {
            affected.push(parent);
            let siblings = self.children_of(parent).filter(|&child| child != index);
            affected.extend(siblings.filter(|&sibling| self.own_interest(sibling).is_none()));
        }
        affected.extend(self.children_of(index));
        affected
    }

    fn children_of(&self, index: Index) -> impl Iterator<Item = Index> {
        self.dependents(index, Dependence::Child)
    }

    fn dependents(&self, base: Index, dependence: Dependence) -> impl Iterator<Item = Index> {
        let first = Dependency { base, dependence, dependent: 0 };
        let last = Dependency { dependent: Index::MAX, ..first };
        self.dependencies.range(first..=last).map(|dependency| dependency.dependent)
    }

    /// Has a link described again, if it is filtered.
    pub(super) fn outdate(&mut self, index: Index) {
        if let Some(interest) = self.own_interest(index) {
            self.outdated.insert(interest.name);
        }
    }

    pub(super) fn take_outdated(&mut self) -> BTreeSet<InterfaceName> {
        std::mem::take(&mut self.outdated)
    }

    pub(super) fn outdate_all(&mut self) {
        self.outdated.extend(self.filtered.iter().map(|&(name, _)| name));
    }

    /// The index and the table of a link's VRF.
    fn vrf(&self, index: Index) -> Option<(Index, u32)> {
        let master = self.all.get(&index)?.master;
        [index].into_iter().chain(master).find_map(|index| match self.all.get(&index)?.kind {
            LinkKind::Vrf { table } => Some((index, table)),
            _ => None,
        })
    }

    pub(super) fn is_vrf_table(&self, table: u32) -> bool {
        self.vrf_tables.values().any(|&vrf_table| vrf_table == table)
    }

    pub(super) fn table(&self, index: Index) -> u32 {
        self.vrf(index).map_or(libc::RT_TABLE_MAIN.into(), |(_, table)| table)
    }

    /// The interfaces that would be interested in a link, as the links are now.
    pub(super) fn find_interests(&self, index: Index, policy: &Policy) -> Interests {
        let interest_of = |filtered: Index, tie| {
            let name = self.all.get(&filtered)?.name?;
            let entry = &policy.interfaces[policy.position(name)?];
            let needs_feed = entry.external().is_some_and(|external| {
                external.relation == Relation::Customer || external.method.uses_routes()
            });
            Some(Interest {
                name,
                tie,
                edge: entry.external().is_none(),
                urpf: entry.urpf(),
                needs_feed,
                table: self.table(index),
            })
        };
        let Some(link) = self.all.get(&index) else { return Interests::new() };

        let mut interests = Interests::from_iter(interest_of(index, Tie::Itself));
        let is_filtered = !interests.is_empty();
        let tie = if is_filtered { Tie::Relative } else { Tie::Alias };
        if let Some(interest) = link.parent().and_then(|parent| interest_of(parent, tie)) {
            interests.push(interest);
        }
        if !is_filtered {
            // An unfiltered parent lends its prefixes to its filtered macvlans. Its unfiltered
            // macvlans count as a part of it, and so do the same.
            let lender = match link.parent() {
                Some(parent) if interests.is_empty() => parent,
                _ => index,
            };
            let children = self.children_of(lender);
            interests.extend(children.filter_map(|child| interest_of(child, Tie::Relative)));
        }
        interests
    }

    pub(super) fn interests(&self, index: Index) -> &[Interest] {
        self.watched.get(&index).map_or(&[], |interests| interests)
    }

    fn own_interest(&self, index: Index) -> Option<&Interest> {
        self.interests(index).iter().find(|interest| interest.tie == Tie::Itself)
    }

    /// Replaces the interests in a link.
    pub(super) fn watch(&mut self, index: Index, interests: Interests) {
        let needing_feeds = interests.iter().filter(|interest| interest.needs_feed);
        self.feed_tables.extend(needing_feeds.map(|interest| interest.table));

        if let Some(&Interest { name: old_name, .. }) = self.own_interest(index) {
            self.outdated.insert(old_name);
            self.filtered.remove(&(old_name, index));
        }
        if interests.is_empty() {
            self.watched.remove(&index);
        } else {
            self.watched.insert(index, interests);
        }
        if let Some(&Interest { name: new_name, .. }) = self.own_interest(index) {
            self.outdated.insert(new_name);
            self.filtered.insert((new_name, index));
        }
    }

    /// Whether an edge interface is interested in the link.
    pub(super) fn is_edge(&self, index: Index) -> bool {
        has_edge(self.interests(index))
    }

    /// The links that edge interfaces are interested in.
    pub(super) fn edges(&self) -> impl Iterator<Item = Index> {
        let edges = self.watched.iter().filter(|(_, interests)| has_edge(interests));
        edges.map(|(&index, _)| index)
    }

    /// The name under which to sample a link's BGP routes in a table, or `None` if no route feed is
    /// expected to have them. An unfiltered link counts too: it leads to our other routers, where a
    /// customer may have a second link.
    pub(super) fn sampled_name(&self, link: Index, table: u32) -> Option<InterfaceName> {
        if !self.feed_tables.contains(&table) {
            return None;
        }
        match self.interests(link).iter().find(|interest| interest.tie != Tie::Relative) {
            Some(interest) if interest.edge || interest.table != table => None,
            Some(interest) => Some(interest.name),
            None => self.all.get(&link)?.name,
        }
    }

    /// The filtered link with a name, without the details that only the routes and rules can tell.
    pub(super) fn describe(&self, name: InterfaceName) -> Option<(&Interest, Link)> {
        let &(_, index) = self.filtered.range((name, 0)..=(name, Index::MAX)).next_back()?;
        let mut link = self.describe_one(index, self.all.get(&index)?);
        link.has_vlans = self.dependents(index, Dependence::Vlan).next().is_some();
        if let Some(&own) = link.bridge_addresses.first() {
            let ports = self.dependents(index, Dependence::Port);
            let addresses = ports.filter_map(|port| self.all.get(&port)?.ethernet);
            link.bridge_addresses.extend(addresses.filter(|&address| address != own));
            link.bridge_addresses[1..].sort_unstable();
            link.bridge_addresses.dedup();
            link.bridge_addresses.truncate(MAX_BRIDGE_ADDRESSES);
        }
        Some((self.own_interest(index)?, link))
    }

    fn describe_one(&self, index: Index, raw: &RawLink) -> Link {
        let mut link = Link::default();
        link.index = index;
        link.up = raw.state & libc::IFF_RUNNING as u32 != 0;
        link.ethernet = raw.ethernet.is_some();
        if raw.kind == LinkKind::Bridge {
            link.bridge_addresses.extend(raw.ethernet);
        }
        let master = raw.master.and_then(|index| self.all.get(&index));
        link.master = master
            .filter(|master| !matches!(master.kind, LinkKind::Vrf { .. }))
            .and_then(|master| master.name);
        link.details.address = raw.ethernet;
        link.details.is_bond = raw.kind == LinkKind::Bond;
        link.details.vrf = self.vrf(index).map(|(index, _)| index);

        if let Some(parent) = raw.parent() {
            link.parent = self.own_interest(parent).map(|interest| interest.name);
            let bridge = self.all.get(&parent).filter(|parent| parent.kind == LinkKind::Bridge);
            // An ipvlan has its parent's address, so the address cannot tell their packets apart.
            let bridge = bridge.filter(|bridge| bridge.ethernet != raw.ethernet);
            link.details.bridge = bridge.and_then(|bridge| bridge.name);
            link.details.shares_segment = true;
        }

        for index in self.children_of(index) {
            let Some(child @ &RawLink { name: Some(name), .. }) = self.all.get(&index) else {
                continue;
            };
            link.children.push(name);
            if let LinkKind::Child { passthru: true, .. } = child.kind {
                link.passthru = true;
            }
            link.details.shares_segment = true;
            if self.own_interest(index).is_none() {
                link.details.aliases.push(Alias { name, index });
                if raw.kind == LinkKind::Bridge {
                    link.bridge_addresses.extend(child.ethernet);
                }
            }
        }
        link.children.sort_unstable();
        link
    }
}
