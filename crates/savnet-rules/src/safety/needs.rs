//! Whom a list must have heard before it may deny.

use savnet_codec::{Afi, Tag};

use super::{Completeness, Hold};
use crate::{FeedState, Homing, InterfaceName, InterfacePolicy, Role};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Needs {
    /// Any router may add to Set B. And an SPA with the source flag clear is a hole in Set C, which
    /// its loss would close.
    pub(super) spas: bool,
    /// The customer has another link, so some SPA or local interface must have this tag.
    pub(super) partner: Option<Tag>,
    /// Its key in [`Completeness::feeds`], if its method uses routes or RPKI data.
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

    pub(super) fn unmet(self, completeness: &Completeness, afi: Afi) -> Option<Hold> {
        let feeds = self.feeds.and_then(|name| completeness.feeds.get(&name));
        let is_alone = |tag| completeness.tags_without_partner.contains(&tag);
        match feeds.map_or(FeedState::Whole, |states| states[afi as usize]) {
            FeedState::Absent => Some(Hold::FeedAbsent),
            FeedState::Doubtful => Some(Hold::FeedDoubtful),
            _ if self.spas && completeness.lacks_spas[afi as usize] => Some(Hold::Spas),
            _ => self.partner.is_some_and(is_alone).then_some(Hold::Partner),
        }
    }
}
