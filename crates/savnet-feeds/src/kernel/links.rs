//! All links, and which of them the policy names.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use savnet_rules::{InterfaceName, Link, Policy, Relation};

use super::event::{Index, LinkKind, RawLink};

/// A kernel rule holds 128 expressions. Frames to further ports' addresses go unchecked.
const MAX_BRIDGE_ADDRESSES: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Watched {
    pub(super) name: InterfaceName,
    /// Of an external interface we need only what is on the link.
    pub(super) edge: bool,
    /// Whether some list needs the BGP routes that lead out of it.
    needs_feed: bool,
    pub(super) table: u32,
}

#[derive(Debug, Default)]
pub(super) struct Links {
    pub(super) all: HashMap<Index, RawLink>,
    pub(super) watched: HashMap<Index, Watched>,
    /// The routing tables of the watched links that need a route feed.
    feed_tables: BTreeSet<u32>,
}

impl Links {
    pub(super) fn interest(&self, link: &RawLink, policy: &Policy) -> Option<Watched> {
        let name = link.name?;
        let external = policy.interfaces[policy.position(name)?].external();
        let needs_feed =
            external.is_some_and(|it| it.relation == Relation::Customer || it.method.uses_routes());
        let master = link.master.and_then(|index| self.all.get(&index));
        let vrf = [Some(link), master].into_iter().flatten().find_map(|link| match link.kind {
            LinkKind::Vrf { table } => Some(table),
            _ => None,
        });
        let table = vrf.unwrap_or(libc::RT_TABLE_MAIN.into());
        Some(Watched { name, edge: external.is_none(), needs_feed, table })
    }

    /// The name of a link, if a route feed may have the BGP routes that lead out of it in a table.
    /// One that is not filtered leads to our other routers, where a customer may have a second link.
    pub(super) fn sampled_name(&self, link: Index, table: u32) -> Option<InterfaceName> {
        match self.watched.get(&link) {
            Some(watched) if watched.edge || watched.table != table => None,
            _ => self.all.get(&link)?.name.filter(|_| self.feed_tables.contains(&table)),
        }
    }

    pub(super) fn watch(&mut self, index: Index, watched: Watched) {
        self.watched.insert(index, watched);
        if watched.needs_feed {
            self.feed_tables.insert(watched.table);
        }
    }

    pub(super) fn describe(&self) -> BTreeMap<InterfaceName, Link> {
        let mut described = HashMap::<Index, Link>::new();
        for (&index, raw) in self.watched.keys().filter_map(|index| self.all.get_key_value(index)) {
            let mut link = Link::default();
            link.index = index;
            link.up = raw.state & libc::IFF_RUNNING as u32 != 0;
            link.ethernet = raw.ethernet.is_some();
            link.bridge_addresses.extend(raw.ethernet.filter(|_| raw.kind == LinkKind::Bridge));
            let master = raw.master.and_then(|index| self.all.get(&index));
            link.master = master
                .filter(|master| !matches!(master.kind, LinkKind::Vrf { .. }))
                .and_then(|master| master.name);
            described.insert(index, link);
        }
        for raw in self.all.values() {
            if let LinkKind::Child { parent } = raw.kind
                && let Some(parent) = described.get_mut(&parent)
            {
                parent.children.extend(raw.name);
            }
            if let LinkKind::Vlan { parent } = raw.kind
                && let Some(parent) = described.get_mut(&parent)
            {
                parent.has_vlans = true;
            }
            if let Some(bridge) = raw.master.and_then(|index| described.get_mut(&index))
                && !bridge.bridge_addresses.is_empty()
            {
                bridge
                    .bridge_addresses
                    .extend(raw.ethernet.filter(|mac| *mac != bridge.bridge_addresses[0]));
            }
        }
        let named = described.into_iter().map(|(index, mut link)| {
            link.children.sort_unstable();
            link.bridge_addresses.get_mut(1..).unwrap_or_default().sort_unstable();
            link.bridge_addresses.truncate(MAX_BRIDGE_ADDRESSES);
            (self.watched[&index].name, link)
        });
        named.collect()
    }
}
