//! Logs each router whose SPAs stop or return, and each new gap in the feeds.

use std::collections::BTreeSet;

use savnet_codec::RouterId;
use savnet_rules::Policy;

use crate::feeds::Party;
use crate::knowledge::Knowledge;
use crate::report::SourceState;

/// Remembers which gaps have been logged, so that each is logged once.
#[derive(Debug, Default)]
pub(crate) struct GapLog {
    gaps_changed: bool,
    lost_origins: BTreeSet<RouterId>,
    feed_gaps: BTreeSet<String>,
}

impl GapLog {
    pub(crate) fn handle_gaps_changed(&mut self) {
        self.gaps_changed = true;
    }

    /// Keeps the log from claiming that a router is back when the operator has only accepted its loss.
    pub(crate) fn forget_origin(&mut self, origin: RouterId) {
        self.lost_origins.remove(&origin);
    }

    pub(crate) fn log_changes(&mut self, knowledge: &Knowledge, policy: &Policy) {
        let gaps_changed = std::mem::take(&mut self.gaps_changed);
        if gaps_changed && policy.needs_spas() {
            self.log_origins(knowledge);
            self.log_feed_gaps(knowledge, policy);
        }
    }

    fn log_origins(&mut self, knowledge: &Knowledge) {
        let lost: BTreeSet<_> = knowledge.lost_origins().collect();
        for origin in lost.difference(&self.lost_origins) {
            tracing::warn!(%origin, "this router's SPAs no longer reach us");
        }
        for origin in self.lost_origins.difference(&lost) {
            tracing::info!(%origin, "this router's SPAs reach us again");
        }
        self.lost_origins = lost;
    }

    fn log_feed_gaps(&mut self, knowledge: &Knowledge, policy: &Policy) {
        let worth_logging = knowledge.open_feed_gaps().filter(|gap| match &gap.party {
            // A source logs its own changes of state, but one that has never delivered has had none.
            Party::Routes(loss) | Party::Rpki(loss) => loss.state == SourceState::Missing,
            Party::Neighbor(_) | Party::KernelRoute { .. } => gap.concerns_any_list(policy),
        });
        let messages: BTreeSet<_> = worth_logging.map(ToString::to_string).collect();
        for message in messages.difference(&self.feed_gaps) {
            tracing::warn!("{message}");
        }
        self.feed_gaps = messages;
    }
}
