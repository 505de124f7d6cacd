//! Logs each party that we stop hearing, and that we hear again.

use std::collections::BTreeSet;

use savnet_codec::RouterId;
use savnet_decision::Gap;
use savnet_rules::Policy;

use crate::feeds::Party;
use crate::knowledge::Knowledge;
use crate::report::SourceState;
use crate::reporting::summarize_feed_gap;

/// What the log has named, so that it says each thing once.
#[derive(Debug, Default)]
pub(crate) struct Journal {
    outdated: bool,
    lost_origins: BTreeSet<RouterId>,
    feed_gaps: BTreeSet<String>,
}

impl Journal {
    pub(crate) fn handle_gaps_changed(&mut self) {
        self.outdated = true;
    }

    pub(crate) fn forget_origin(&mut self, origin: RouterId) {
        self.lost_origins.remove(&origin);
    }

    pub(crate) fn log_changes(&mut self, knowledge: &Knowledge, policy: &Policy) {
        if std::mem::take(&mut self.outdated) && policy.needs_spas() {
            self.log_origins(knowledge);
            self.log_feed_gaps(knowledge, policy);
        }
    }

    fn log_origins(&mut self, knowledge: &Knowledge) {
        let mut lost = BTreeSet::new();
        for (gap, ..) in knowledge.gaps() {
            if let Gap::Origin { origin, .. } = gap {
                lost.insert(origin);
            }
        }
        for origin in lost.difference(&self.lost_origins) {
            tracing::warn!(%origin, "this router's SPAs no longer reach us");
        }
        for origin in self.lost_origins.difference(&lost) {
            tracing::info!(%origin, "this router's SPAs reach us again");
        }
        self.lost_origins = lost;
    }

    /// A source logs its own changes. One that has never been heard has had none.
    fn log_feed_gaps(&mut self, knowledge: &Knowledge, policy: &Policy) {
        let gaps = knowledge.open_feed_gaps().filter(|gap| match &gap.party {
            Party::Routes(loss) | Party::Rpki(loss) => loss.state == SourceState::Missing,
            Party::Neighbor(_) | Party::KernelRoute { .. } => gap.concerns_any_list(policy),
        });
        let gaps: BTreeSet<_> = gaps.map(summarize_feed_gap).collect();
        for words in gaps.difference(&self.feed_gaps) {
            tracing::warn!("{words}");
        }
        self.feed_gaps = gaps;
    }
}
