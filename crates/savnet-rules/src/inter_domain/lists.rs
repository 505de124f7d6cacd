//! The lists that the methods yield, and the changes that bring a copy of them up to date.

use std::sync::Arc;

use super::FeedState;
use crate::{AddrSet, InterfaceName};

/// What a method yields for one `[[interface]]`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct MethodList {
    /// Allowed or blocked, as the method has it.
    pub(crate) addresses: AddrSet,
    /// What a blocklist leaves out for a positive reason.
    pub(crate) spared: AddrSet,
    pub(crate) state: FeedState,
}

/// New content for a part of a list.
#[derive(Debug, Clone, Default)]
pub(crate) struct Patch {
    pub(crate) windows: AddrSet,
    /// These two lie within `windows`.
    pub(crate) addresses: AddrSet,
    pub(crate) spared: AddrSet,
}

impl MethodList {
    /// Returns the addresses whose verdict, or the reason for it, may have changed.
    pub(crate) fn apply(&mut self, patch: &Patch) -> AddrSet {
        let mut changed = self.addresses.replace_within(&patch.windows, &patch.addresses);
        changed.extend(self.spared.replace_within(&patch.windows, &patch.spared).spans());
        changed
    }
}

/// What an [`Analysis`](super::Analysis) or a [`Tracker`](super::Tracker) has for
/// [`Rules::handle_lists`](crate::Rules::handle_lists).
#[derive(Debug, Clone, Default)]
pub struct Lists {
    /// Each with the name or pattern of an external interface.
    pub(crate) patches: Vec<(InterfaceName, Arc<Patch>)>,
    /// Likewise. A tracker gives none, since its caller knows more of the feeds.
    pub(crate) states: Vec<(InterfaceName, FeedState)>,
    /// What our BGP customers announce, which Set C leaves out.
    pub(crate) customers: Patch,
    /// Whether some evidence has yet to be taken in. The patches then only loosen.
    pub(crate) is_partial: bool,
}
