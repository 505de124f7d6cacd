//! A part of the table, such as one interface's, described by the names of its contents.

use std::collections::{BTreeMap, BTreeSet};

use savnet_rules::InterfaceName;

use super::names::{Names, Object};
use super::rule::Rule;
use super::uapi::object;

/// What must be in the table, by name.
#[derive(Debug, Default)]
pub(super) struct Program {
    pub(super) chains: BTreeMap<String, Vec<Rule>>,
    pub(super) sets: BTreeSet<String>,
    /// Counters and limits, each with the number of its type.
    pub(super) objects: BTreeSet<(String, u32)>,
}

impl Program {
    /// Removes the names that `other` has too.
    pub(super) fn subtract(&mut self, other: &Self) {
        for name in other.chains.keys() {
            self.chains.remove(name);
        }
        for name in &other.sets {
            self.sets.remove(name);
        }
        for object in &other.objects {
            self.objects.remove(object);
        }
    }

    pub(super) fn add_objects(
        &mut self,
        interface: InterfaceName,
        objects: impl IntoIterator<Item = Object>,
    ) {
        let names = Names::of(interface);
        for object in objects {
            let kind = if object.is_counter() { object::COUNTER } else { object::LIMIT };
            self.objects.insert((names.object(object), kind));
        }
    }
}
