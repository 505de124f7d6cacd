//! Short allowlists that share their chains and sets.
//!
//! The kernel finds a set by a linear search, and checks every chain whenever one is added. With
//! chains and sets for each of many interfaces, a change to one would cost as much as all. So an
//! interface in the pool has only elements, under its name, and the counters and limits that those
//! lead to. The kernel adds and removes each of these in constant time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_netlink::Socket;
use savnet_rules::{Action, Filter, InterfaceName, ListKind, Sample, Settings, Urpf};

use super::batch::{Batch, address_key, interface_key};
use super::lists;
use super::names::{self, Names, Object};
use super::program::Program;
use super::query::{self, Element};
use super::rule::{Field, Rule, Verdict};

/// The most elements that an interface's list may take.
const MOST_BLOCKS: usize = 64;

/// One element of a set or a map of the pool. Its key starts with the interface's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Entry {
    Block(IpNet),
    /// The index of the interface's link. A later link with the same name may be another subscriber's,
    /// so its packets are never denied.
    Link(u32),
    /// The element of a map that leads to an object.
    ///
    /// An interface's packets are checked if it has an [`Object::Checked`], and the denied ones are
    /// dropped if it has an [`Object::Dropped`].
    Leads(Object),
}

type Entries = BTreeSet<Entry>;

impl Entry {
    fn set(self) -> String {
        match self {
            Self::Block(block) => names::pool_blocks(Afi::of(block), block.prefix_len()),
            Self::Link(_) => names::POOL_LINKS.into(),
            Self::Leads(object) => object.map(),
        }
    }

    fn key(self, interface: InterfaceName) -> Vec<u8> {
        let mut key = interface_key(interface);
        match self {
            Self::Block(block) => key.extend(address_key(block.addr())),
            Self::Link(index) => key.extend(index.to_ne_bytes()),
            Self::Leads(_) => {}
        }
        key
    }

    /// Whether adding the entry can only let more packets pass.
    fn loosens(self) -> bool {
        !matches!(self, Self::Link(_) | Self::Leads(Object::Checked(_) | Object::Dropped(_)))
    }

    /// Reads the element of a set. Returns `None` unless we could have written it.
    fn read(set: &str, element: &Element) -> Option<(InterfaceName, Self)> {
        let interface = element.name()?;
        let entry = match names::pool_level(set) {
            Some((_, length)) => Self::Block(IpNet::new(element.address()?, length).ok()?),
            None if set == names::POOL_LINKS => {
                Self::Link(u32::from_ne_bytes(*element.key.last_chunk()?))
            }
            None => Self::Leads(Names::of(interface).object_named(&element.object)?),
        };
        (entry.set() == set).then_some((interface, entry))
    }
}

/// The entries that a filter needs in the pool. `None` if the filter needs chains of its own.
pub(super) fn entries_of(filter: &Filter) -> Option<Entries> {
    let Settings { list, urpf, bridge_addresses, link, .. } = &filter.settings;
    let is_plain = *list == ListKind::Allow
        && *urpf == Urpf::None
        && bridge_addresses.is_empty()
        && link.aliases.is_empty()
        && link.bridge.is_none();
    let blocks = filter.permitted.prefixes().flat_map(lists::blocks).take(MOST_BLOCKS + 1);
    let mut entries: Entries = blocks.map(Entry::Block).collect();
    if !is_plain || entries.len() > MOST_BLOCKS {
        return None;
    }

    let action = filter.settings.effective_action();
    let mut objects = vec![Object::Sampling];
    for afi in Afi::ALL {
        objects.extend([Object::Checked(afi), Object::Denied(afi)]);
        if action != Action::Count {
            objects.push(Object::Dropped(afi));
        }
    }
    if let Action::RateLimit(rate) = action {
        objects.push(Object::RateLimit(rate));
    }
    entries.extend(objects.into_iter().map(Entry::Leads));
    if let Some(device) = filter.settings.device {
        entries.insert(Entry::Link(device.index));
    }
    Some(entries)
}

/// The objects of a member. Its counters stay whatever its action is.
fn objects_of(entries: &Entries) -> BTreeSet<Object> {
    if entries.is_empty() {
        return BTreeSet::new();
    }
    let led_to = entries.iter().filter_map(|entry| match entry {
        Entry::Leads(object) => Some(*object),
        Entry::Block(_) | Entry::Link(_) => None,
    });
    led_to.chain(Object::COUNTERS).collect()
}

/// What the kernel holds of the pool.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Pool {
    members: BTreeMap<InterfaceName, Entries>,
    /// The families and lengths that have a set of blocks. A set that has become empty stays.
    levels: BTreeSet<(Afi, u8)>,
    /// Whether the table has the pool's maps. It gets them with the first member.
    is_open: bool,
}

/// See [`Pool::shape`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    is_open: bool,
    levels: usize,
}

/// An element that we would not have written.
#[derive(Debug)]
pub(super) struct Stray {
    pub(super) set: String,
    pub(super) key: Vec<u8>,
}

/// A change to one interface that [`Pool::stage`] has begun, and [`Pool::switch`] finishes.
#[derive(Debug)]
pub(super) struct Change {
    interface: InterfaceName,
    old: Entries,
}

impl Pool {
    /// `sets` are the names of all sets in the table.
    pub(super) fn read(
        socket: &mut Socket,
        sets: &BTreeSet<String>,
    ) -> io::Result<(Self, Vec<Stray>)> {
        let mut pool = Self::default();
        let mut strays = Vec::new();
        let maps: Vec<_> = lasting_sets().collect();
        for set in sets {
            if let Some(level) = names::pool_level(set) {
                pool.levels.insert(level);
            } else if !maps.contains(set) {
                continue;
            }
            for element in query::elements(socket, set)? {
                match Entry::read(set, &element) {
                    Some((name, entry)) => _ = pool.members.entry(name).or_default().insert(entry),
                    None => strays.push(Stray { set: set.clone(), key: element.key }),
                }
            }
        }
        pool.is_open = maps.iter().all(|map| sets.contains(map));
        Ok((pool, strays))
    }

    pub(super) fn contains(&self, interface: InterfaceName) -> bool {
        self.members.contains_key(&interface)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = InterfaceName> {
        self.members.keys().copied()
    }

    /// A value that changes whenever [`program`](Self::program) does.
    pub(super) fn shape(&self) -> Shape {
        Shape { is_open: self.is_open, levels: self.levels.len() }
    }

    /// The filters of the members whose packets are checked in both families.
    pub(super) fn filters(&self) -> impl Iterator<Item = (InterfaceName, Filter)> {
        self.members.iter().filter_map(|(&interface, entries)| {
            let has = |object| entries.contains(&Entry::Leads(object));
            let action = if has(Object::Dropped(Afi::Ipv4)) { Action::Drop } else { Action::Count };
            let blocks = entries.iter().filter_map(|entry| match entry {
                Entry::Block(block) => Some(*block),
                Entry::Link(_) | Entry::Leads(_) => None,
            });
            let mut settings = Settings::new(ListKind::Allow, action);
            settings.device = entries.iter().find_map(|entry| match entry {
                Entry::Link(index) => Some(query::device(*index)),
                Entry::Block(_) | Entry::Leads(_) => None,
            });
            let is_checked = Afi::ALL.into_iter().all(|afi| has(Object::Checked(afi)));
            is_checked.then(|| (interface, Filter { settings, permitted: blocks.collect() }))
        })
    }

    /// Writes what can only loosen. With no entries, the interface is to leave the pool.
    pub(super) fn stage(
        &mut self,
        interface: InterfaceName,
        new: Entries,
        batch: &mut Batch,
    ) -> io::Result<Change> {
        if !new.is_empty() && !self.is_open {
            self.is_open = true;
            for kind in Object::KINDS {
                batch.add_object_map(kind)?;
            }
            batch.add_link_set()?;
        }

        let old = self.members.remove(&interface).unwrap_or_default();
        let names = Names::of(interface);
        for &object in objects_of(&new).difference(&objects_of(&old)) {
            match object {
                Object::Sampling => {
                    batch.add_limit(&names.object(object), Sample::RATE, Sample::BURST)?;
                }
                Object::RateLimit(rate) => {
                    batch.add_limit(&names.object(object), rate.get(), rate.get())?;
                }
                _ => batch.add_counter(&names.object(object))?,
            }
        }

        for &entry in new.difference(&old).filter(|entry| entry.loosens()) {
            match entry {
                Entry::Block(block) => {
                    let is_new_level = self.levels.insert((Afi::of(block), block.prefix_len()));
                    if is_new_level {
                        batch.add_block_set(&entry.set(), Afi::of(block))?;
                    }
                }
                // The new rate takes the key of the old.
                Entry::Leads(Object::RateLimit(_)) if old.iter().any(is_rate_limit) => {
                    batch.delete_element(&entry.set(), &entry.key(interface))?;
                }
                _ => {}
            }
            add(interface, entry, batch)?;
        }
        if !new.is_empty() {
            self.members.insert(interface, new);
        }
        Ok(Change { interface, old })
    }

    /// Writes the rest of a change, once the rules of [`program`](Self::program) are in force. Returns
    /// the objects that the interface no longer needs here.
    pub(super) fn switch(&self, change: Change, batch: &mut Batch) -> io::Result<Program> {
        let Change { interface, old } = change;
        let nothing = Entries::new();
        let new = self.members.get(&interface).unwrap_or(&nothing);
        // In case the change takes several transactions, dropping ends first and begins last.
        let (loosening, tightening): (Vec<&Entry>, Vec<_>) =
            old.difference(new).partition(|entry| entry.loosens());
        for entry in tightening.into_iter().chain(loosening) {
            let was_replaced_by_stage = is_rate_limit(entry) && new.iter().any(is_rate_limit);
            if !was_replaced_by_stage {
                batch.delete_element(&entry.set(), &entry.key(interface))?;
            }
        }
        for &entry in new.difference(&old).filter(|entry| !entry.loosens()) {
            add(interface, entry, batch)?;
        }
        let mut obsolete = Program::default();
        obsolete.add_objects(interface, objects_of(&old).difference(&objects_of(new)).copied());
        Ok(obsolete)
    }

    /// The objects of all members.
    pub(super) fn objects(&self) -> Program {
        let mut program = Program::default();
        for (&interface, entries) in &self.members {
            program.add_objects(interface, objects_of(entries));
        }
        program
    }

    /// The rule that takes the packets of all members from a base chain, and counts them.
    pub(super) fn dispatch(&self, afi: Afi) -> Option<Rule> {
        let members = by_interface(Rule::only(afi), Object::Checked(afi));
        self.is_open.then(|| members.then(Verdict::Goto(names::pool_chain(afi))))
    }

    /// The chains and sets that the members share.
    pub(super) fn program(&self) -> Program {
        let mut program = Program::default();
        if !self.is_open {
            return program;
        }
        program.sets.extend(lasting_sets());
        for afi in Afi::ALL {
            let longest_first = self.levels.iter().rev().filter(|(family, _)| *family == afi);
            let mut rules = Vec::new();
            for &(_, length) in longest_first {
                let set = names::pool_blocks(afi, length);
                let listed = Rule::only(afi).interface_and_block(afi, length).found_in(&set);
                rules.push(listed.then(Verdict::Accept));
                program.sets.insert(set);
            }
            // A source can move from one set to another between a packet's two lookups, so all lookups
            // are made twice.
            if rules.len() > 1 {
                rules.extend_from_within(..);
            }
            rules.extend(denial_rules(afi));
            program.chains.insert(names::pool_chain(afi), rules);
        }
        program
    }
}

/// The sets that an open pool always has.
fn lasting_sets() -> impl Iterator<Item = String> {
    Object::maps().chain([names::POOL_LINKS.into()])
}

fn is_rate_limit(entry: &Entry) -> bool {
    matches!(entry, Entry::Leads(Object::RateLimit(_)))
}

fn add(interface: InterfaceName, entry: Entry, batch: &mut Batch) -> io::Result<()> {
    let object = match entry {
        Entry::Leads(object) => Some(Names::of(interface).object(object)),
        Entry::Block(_) | Entry::Link(_) => None,
    };
    batch.add_element(&entry.set(), &entry.key(interface), object.as_deref())
}

/// Continues a rule only if the packet's interface has such an object. A limit must also admit the packet.
fn by_interface(rule: Rule, kind: Object) -> Rule {
    rule.load(Field::InterfaceName).object_in(&kind.map())
}

fn denial_rules(afi: Afi) -> [Rule; 6] {
    let rate_limit = Object::RateLimit(std::num::NonZeroU32::MIN);
    [
        Rule::default().then(Verdict::Jump(names::LINK_SCOPE_CHAIN.into())),
        Rule::default().interface_and_index().missing_from(names::POOL_LINKS).then(Verdict::Accept),
        by_interface(Rule::default(), Object::Denied(afi)),
        by_interface(Rule::only(afi), Object::Sampling).sample(afi, &names::samples(afi)),
        by_interface(Rule::default(), rate_limit).then(Verdict::Accept),
        by_interface(Rule::default(), Object::Dropped(afi)).then(Verdict::Drop),
    ]
}
