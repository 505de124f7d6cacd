//! The safety rules for one interface.

use std::time::Instant;

use savnet_codec::Afi;

use super::ratchet::Ratchet;
use super::{Hold, Inputs, SafetyConfig};
use crate::{Action, AddrSet, Edit, FeedState, Filter, InterfaceName, ListKind, Settings};

/// By AFI: a blocklist that grows by this many addresses at once is suspect. A /8, and a /20.
const SUDDEN_GROWTH: [u128; 2] = [1 << 24, 1 << 108];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Nothing is tightened.
    Held(Hold),
    /// The inputs became whole at this time. Late ones get one `tighten_delay` to follow.
    Settling(Instant),
    Running,
}

#[derive(Debug)]
pub(super) struct Guard {
    pub(super) ratchet: Ratchet,
    pub(super) settings: Settings,
    pub(super) multi_homed: bool,
    /// `None` while the list awaits its first analysis.
    pub(super) feeds: Option<FeedState>,
    /// Whether the data plane has yet to hear of `settings`.
    pub(super) resend: bool,
    phase: Phase,
    /// Whether the list began as one that an earlier process left, and has not been whole since.
    inherited: bool,
    /// Since when a sudden growth has been held back.
    suspect_since: Option<Instant>,
    /// What began to wait by this time is the operator's wish, however large.
    growth_expected: Option<Instant>,
    /// The operator has accepted that this many peers' tables are lacking.
    accepted: usize,
    /// And that the feeds are in this state.
    accepted_feeds: FeedState,
}

impl Guard {
    pub(super) fn new(settings: Settings, history: Option<Filter>, now: Instant) -> Self {
        // A list of the other kind says nothing about this one.
        let history = history.filter(|filter| filter.settings.list == settings.list);
        let inherited = history.is_some();
        // Without a filter everything passed, as it does with an empty blocklist.
        let Filter { settings: before, permitted } =
            history.unwrap_or_else(|| match settings.list {
                ListKind::Allow => Filter {
                    settings: Settings::new(ListKind::Allow, Action::Count),
                    permitted: AddrSet::default(),
                },
                ListKind::Block => Filter {
                    settings: Settings::new(ListKind::Block, Action::Drop),
                    permitted: AddrSet::everything(),
                },
            });
        let mut guard = Self {
            ratchet: Ratchet::new(permitted),
            settings: Settings { enforced: before.action != Action::Count, ..before },
            multi_homed: false,
            feeds: None,
            resend: true,
            phase: Phase::Held(Hold::Startup),
            inherited,
            suspect_since: None,
            growth_expected: Some(now),
            accepted: 0,
            accepted_feeds: FeedState::Whole,
        };
        guard.set(settings);
        guard
    }

    /// To begin dropping, or to add a reverse-path check, is to tighten: it waits for any hold.
    pub(super) fn set(&mut self, settings: Settings) {
        let old = &self.settings;
        let stricter = (old.action == Action::Count && settings.action != Action::Count)
            || settings.urpf > old.urpf;
        let settings = Settings { enforced: old.enforced && !stricter, ..settings };
        self.resend |= settings != self.settings;
        self.settings = settings;
    }

    pub(super) fn hold(&self) -> Option<Hold> {
        match self.phase {
            Phase::Held(hold) => Some(hold),
            _ if self.suspect_since.is_some() => Some(Hold::SuddenGrowth),
            Phase::Settling(_) if !self.settings.enforced => Some(Hold::NewList),
            Phase::Settling(_) | Phase::Running => None,
        }
    }

    /// Whether the list could be too tight for want of a peer's SPAs.
    fn lacks_spas(&self, inputs: Inputs) -> bool {
        inputs.spa_tables_lacking > self.accepted
            && match self.settings.list {
                ListKind::Allow => self.multi_homed,
                // An SPA with the source flag clear is a hole in Set C, which its loss would close.
                ListKind::Block => inputs.spas_expired || self.inherited,
            }
    }

    pub(super) fn advance(
        &mut self,
        starting: bool,
        inputs: Inputs,
        config: &SafetyConfig,
        now: Instant,
    ) {
        self.accepted = self.accepted.min(inputs.spa_tables_lacking);
        self.accepted_feeds =
            self.feeds.map_or(self.accepted_feeds, |state| state.min(self.accepted_feeds));
        let feeds = self.feeds.filter(|&state| state > self.accepted_feeds);
        self.phase = match self.phase {
            _ if starting => Phase::Held(Hold::Startup),
            _ if !inputs.kernel_read => Phase::Held(Hold::KernelTable),
            _ if self.feeds.is_none() => Phase::Held(Hold::Analysis),
            _ if feeds == Some(FeedState::Absent) => Phase::Held(Hold::FeedAbsent),
            _ if feeds.is_some() => Phase::Held(Hold::FeedDoubtful),
            _ if self.lacks_spas(inputs) => Phase::Held(Hold::PeerTable),
            Phase::Held(_) => Phase::Settling(now),
            phase => phase,
        };
        match self.phase {
            Phase::Held(Hold::FeedAbsent) => {
                self.resend |= std::mem::replace(&mut self.settings.enforced, false)
            }
            Phase::Held(_) => {}
            Phase::Settling(since) if now < since + config.tighten_delay => {
                // Counting drops nothing, so it need not wait.
                if self.settings.action == Action::Count {
                    self.enforce();
                }
            }
            Phase::Settling(_) | Phase::Running => self.tighten(config, now),
        }
    }

    fn tighten(&mut self, config: &SafetyConfig, now: Instant) {
        self.phase = Phase::Running;
        self.enforce();
        let sudden = |afi: Afi| self.ratchet.waiting_addresses(afi) >= SUDDEN_GROWTH[afi as usize];
        let watched = self.settings.list == ListKind::Block && self.growth_expected.is_none();
        if watched
            && Afi::ALL.into_iter().any(sudden)
            && now < *self.suspect_since.get_or_insert(now) + config.hold_back
        {
            return;
        }
        if let Some(cutoff) = now.checked_sub(config.tighten_delay) {
            self.ratchet.release(cutoff);
            self.growth_expected.take_if(|since| *since <= cutoff);
        }
        (self.inherited, self.suspect_since) = (false, None);
    }

    fn enforce(&mut self) {
        self.resend |= !std::mem::replace(&mut self.settings.enforced, true);
    }

    /// A new configuration may add any amount to a blocklist, but does not end a hold.
    pub(super) fn expect_growth(&mut self, now: Instant) {
        if self.suspect_since.is_none() {
            self.growth_expected = Some(now);
        }
    }

    /// Ends every hold and delay that is in effect now. A further loss is held again.
    pub(super) fn accept(&mut self, inputs: Inputs, now: Instant) {
        self.ratchet.release(now);
        self.accepted_feeds = self.feeds.unwrap_or_default();
        (self.phase, self.accepted, self.suspect_since) =
            (Phase::Running, inputs.spa_tables_lacking, None);
        self.enforce();
    }

    pub(super) fn deadline(&self, config: &SafetyConfig) -> Option<Instant> {
        let waiting = self.ratchet.oldest().into_iter().chain(self.growth_expected).min();
        match (self.phase, self.suspect_since) {
            (Phase::Held(_), _) => None,
            (Phase::Settling(since), _) => Some(since + config.tighten_delay),
            (Phase::Running, Some(since)) => Some(since + config.hold_back),
            (Phase::Running, None) => waiting.map(|since| since + config.tighten_delay),
        }
    }

    pub(super) fn take_edit(&mut self, interface: InterfaceName) -> Option<Edit> {
        if !std::mem::take(&mut self.resend) && self.ratchet.touched.is_empty() {
            return None;
        }
        let touched = std::mem::take(&mut self.ratchet.touched);
        let permitted = self.ratchet.permitted.intersection(&touched);
        Some(Edit { interface, settings: Some(self.settings.clone()), touched, permitted })
    }
}
