//! Whether the inputs of one list are complete enough for the list to tighten.

use savnet_codec::Afi;

use super::completeness::{Completeness, Inputs, Needs};
use super::hold::Hold;
use super::startup::Startup;
use crate::{FeedState, ListKind};

/// The state of all inputs at one step.
#[derive(Debug, Clone, Copy)]
pub(super) struct InputState<'a> {
    pub(super) startup: &'a Startup,
    pub(super) inputs: Inputs,
    pub(super) completeness: &'a Completeness,
}

/// The losses that the operator has accepted. Those in [`Completeness`] are not among them, since
/// the caller accepts them one by one.
#[derive(Debug, Default)]
struct AcceptedLosses {
    peer_tables: usize,
    feeds: FeedState,
}

/// The inputs that one list needs, and the losses that it may ignore.
#[derive(Debug, Default)]
pub(super) struct Prerequisites {
    pub(super) needs: Needs,
    /// The state of the feeds according to the rules. `None` until the first analysis.
    pub(super) feeds: Option<FeedState>,
    /// Whether the list comes from an earlier process, and has not been complete since.
    pub(super) is_inherited: bool,
    accepted: AcceptedLosses,
}

impl Prerequisites {
    /// Why the inputs of a family are incomplete, if they are.
    pub(super) fn hold(&self, list: ListKind, state: InputState<'_>, afi: Afi) -> Option<Hold> {
        if self.is_starting(state.startup, afi) {
            return Some(Hold::Startup);
        }
        if !state.inputs.kernel_read {
            return Some(Hold::KernelTable);
        }
        match self.feeds {
            None => return Some(Hold::Analysis),
            Some(feeds) if feeds <= self.accepted.feeds => {}
            Some(FeedState::Absent) => return Some(Hold::FeedAbsent),
            Some(_) => return Some(Hold::FeedDoubtful),
        }
        if let Some(hold) = self.needs.unmet(state.completeness, afi) {
            return Some(hold);
        }
        self.is_peer_table_missing(list, state.inputs).then_some(Hold::PeerTable)
    }

    /// Whether some input of a family has yet to arrive for the first time.
    pub(super) fn awaits_first_data(&self, startup: &Startup, afi: Afi) -> bool {
        self.is_starting(startup, afi) || self.feeds.is_none()
    }

    fn is_starting(&self, startup: &Startup, afi: Afi) -> bool {
        startup.awaits_tables() || (self.needs.feeds.is_some() && startup.awaits_feeds(afi))
    }

    /// The rule for callers that count lost tables in [`Inputs`], and give no [`Completeness`].
    fn is_peer_table_missing(&self, list: ListKind, inputs: Inputs) -> bool {
        let loss_matters = match list {
            ListKind::Allow => self.needs.partner.is_some(),
            ListKind::Block => inputs.spas_expired || self.is_inherited,
        };
        loss_matters && inputs.spa_tables_lacking > self.accepted.peer_tables
    }

    pub(super) fn accept_losses(&mut self, inputs: Inputs) {
        self.accepted.peer_tables = inputs.spa_tables_lacking;
        self.accepted.feeds = self.feeds.unwrap_or_default();
    }

    /// An input that has recovered is no longer accepted as lost, so its next loss holds the list.
    pub(super) fn forget_repaired_losses(&mut self, inputs: Inputs) {
        self.accepted.peer_tables = self.accepted.peer_tables.min(inputs.spa_tables_lacking);
        if let Some(feeds) = self.feeds {
            self.accepted.feeds = self.accepted.feeds.min(feeds);
        }
    }
}
