//! Counts the facts that routes and addresses yield, and reports how they have changed.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use savnet_rules::{Fact, InterfaceName, Link};

use super::change::Change;

#[derive(Debug, Default)]
pub(super) struct Facts {
    /// How many addresses and hops yield each fact.
    counts: HashMap<Fact, u32>,
    /// The facts that were added or removed since the last report; `None` before the first.
    unreported: Option<Vec<Fact>>,
}

/// What the receiver of the changes knows.
#[derive(Debug, Default)]
pub(super) struct Reported {
    links: BTreeMap<InterfaceName, Link>,
    facts: HashSet<Fact>,
}

/// How much of the kernel's tables has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    Complete,
    /// What we have not seen may still exist, so nothing is reported as gone.
    Partial,
}

impl Facts {
    pub(super) fn add(&mut self, fact: Fact) {
        *self.counts.entry(fact).or_default() += 1;
        self.mark_unreported(fact);
    }

    pub(super) fn remove(&mut self, fact: Fact) {
        if let Entry::Occupied(mut count) = self.counts.entry(fact) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        self.mark_unreported(fact);
    }

    fn mark_unreported(&mut self, fact: Fact) {
        if let Some(unreported) = &mut self.unreported {
            unreported.push(fact);
        }
    }

    /// Brings `reported` up to date, and returns the changes that this took, with additions first.
    ///
    /// `describe` gives a filtered link, and `outdated` are the names for which its answer may have
    /// changed.
    pub(super) fn report(
        &mut self,
        mut outdated: BTreeSet<InterfaceName>,
        describe: impl Fn(InterfaceName) -> Option<Link>,
        reported: &mut Reported,
        coverage: Coverage,
    ) -> Vec<Change> {
        let candidates = match self.unreported.replace(Vec::new()) {
            Some(unreported) => unreported,
            // The first report must also compare all that an earlier view has reported.
            None => {
                outdated.extend(reported.links.keys());
                self.counts.keys().chain(&reported.facts).copied().collect()
            }
        };

        let mut changes = Vec::new();
        let mut missing_links = Vec::new();
        for name in outdated {
            match describe(name) {
                Some(link) if reported.links.get(&name) == Some(&link) => {}
                Some(link) => {
                    reported.links.insert(name, link.clone());
                    changes.push(Change::Link(name, Some(link)));
                }
                None if reported.links.contains_key(&name) => missing_links.push(name),
                None => {}
            }
        }
        for &fact in &candidates {
            if self.counts.contains_key(&fact) && reported.facts.insert(fact) {
                changes.push(Change::Fact(fact, true));
            }
        }
        if coverage == Coverage::Partial {
            return changes;
        }

        for &fact in &candidates {
            if !self.counts.contains_key(&fact) && reported.facts.remove(&fact) {
                changes.push(Change::Fact(fact, false));
            }
        }
        for name in missing_links {
            reported.links.remove(&name);
            changes.push(Change::Link(name, None));
        }
        changes
    }
}
