//! How complete the inputs are, and which of them a list needs before it may deny.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::{Afi, Tag};

use super::hold::Hold;
use crate::{AddrSet, FeedState, Homing, InterfaceName, InterfacePolicy, Role};

/// How complete the inputs of the rules are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inputs {
    /// Whether every source has given its full table at least once.
    pub loaded: bool,
    /// By AFI: whether some route or RPKI feed has yet to give its first data. Unlike `loaded`,
    /// this delays the start of only those lists that need feeds.
    pub awaits_feeds: [bool; 2],
    /// Whether the kernel's routes have been read completely at least once.
    pub kernel_read: bool,
    /// The number of SAVNET peers whose current table is missing. This count and `spas_expired`
    /// do not show losses behind a reflector, so prefer
    /// [`Safety::set_completeness`](crate::Safety::set_completeness).
    pub spa_tables_lacking: usize,
    /// Whether we had to drop some SAVNET peer's table, and have no new one.
    pub spas_expired: bool,
}

/// What is missing, of all the inputs that could permit a source.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completeness {
    /// By AFI: whether some router's SPAs may be missing.
    pub lacks_spas: [bool; 2],
    /// The multi-homing groups of which we know only one link.
    pub tags_without_partner: BTreeSet<Tag>,
    /// By the name or pattern of an interface, and by AFI: the state of the routes and RPKI data
    /// that its method needs. They are complete for an interface that has no entry.
    pub feeds: BTreeMap<InterfaceName, [FeedState; 2]>,
    /// By AFI: whether some routes of our BGP customers may be missing. Set C must exempt those.
    pub lacks_customer_routes: [bool; 2],
}

impl Completeness {
    /// Why one family of an interface's list is incomplete, if it is.
    pub fn hold(&self, interface: &InterfacePolicy, afi: Afi) -> Option<Hold> {
        Needs::of(interface).unmet(self, afi)
    }

    /// The families in which Set C may have addresses that a customer announces.
    pub fn doubted_set_c(&self) -> AddrSet {
        AddrSet::of_families(|afi| self.lacks_customer_routes[afi as usize])
    }
}

/// The parts of [`Completeness`] on which one list depends.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Needs {
    /// Any router may add to Set B. And an SPA with the source flag clear is a hole in Set C, which
    /// would close if the SPA were lost.
    pub(super) spas: bool,
    /// The customer has another link, so some SPA or local interface must have this tag.
    pub(super) partner: Option<Tag>,
    /// The list's key in [`Completeness::feeds`], if its method uses routes or RPKI data.
    pub(super) feeds: Option<InterfaceName>,
}

impl Needs {
    pub(super) fn of(interface: &InterfacePolicy) -> Self {
        match &interface.role {
            Role::Edge(Homing::Single(tag)) => Self { spas: tag.is_some(), ..Self::default() },
            Role::Edge(Homing::Multi(tag)) => Self { spas: true, partner: Some(*tag), feeds: None },
            Role::External(external) => {
                let feeds = external.method.uses_routes().then(|| interface.name.text());
                Self { spas: true, partner: None, feeds }
            }
        }
    }

    /// The hold for the first need that is not met, if there is one.
    pub(super) fn unmet(self, completeness: &Completeness, afi: Afi) -> Option<Hold> {
        let feeds = self.feeds.and_then(|name| completeness.feeds.get(&name));
        match feeds.map_or(FeedState::Whole, |states| states[afi as usize]) {
            FeedState::Absent => return Some(Hold::FeedAbsent),
            FeedState::Doubtful => return Some(Hold::FeedDoubtful),
            FeedState::Whole => {}
        }
        if self.spas && completeness.lacks_spas[afi as usize] {
            return Some(Hold::Spas);
        }
        if self.partner.is_some_and(|tag| completeness.tags_without_partner.contains(&tag)) {
            return Some(Hold::Partner);
        }
        None
    }
}
