//! The safety rules for one interface.

use std::time::Instant;

use savnet_codec::Afi;

use super::ratchet::Ratchet;
use super::{Hold, Inputs, SafetyConfig};
use crate::{Action, AddrSet, Edit, Filter, InterfaceName, ListKind, Settings};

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
    /// Whether the data plane has yet to hear of `settings`.
    pub(super) resend: bool,
    phase: Phase,
    /// Whether the list began as one that an earlier process left, and has not been whole since.
    inherited: bool,
    /// Since when a sudden growth has been held back.
    suspect_since: Option<Instant>,
    /// The operator has overridden the present hold.
    accepted: bool,
}

impl Guard {
    pub(super) fn new(mut settings: Settings, history: Option<Filter>) -> Self {
        // A list of the other kind says nothing about this one.
        let history = history.filter(|filter| filter.settings.list == settings.list);
        let was_dropping =
            history.as_ref().is_some_and(|h| h.settings.effective_action() != Action::Count);
        // To enforce a new allowlist is to tighten, for until now everything passed.
        settings.enforced = settings.list == ListKind::Block || was_dropping;
        let inherited = history.is_some();
        let permitted = match (history, settings.list) {
            (Some(history), _) => history.permitted,
            (None, ListKind::Allow) => AddrSet::default(),
            (None, ListKind::Block) => AddrSet::everything(),
        };
        Self {
            ratchet: Ratchet::new(permitted),
            settings,
            multi_homed: false,
            resend: true,
            phase: Phase::Held(Hold::Startup),
            inherited,
            suspect_since: None,
            accepted: false,
        }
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
        match self.settings.list {
            ListKind::Allow => self.multi_homed && !inputs.spa_tables_whole,
            // An SPA with the source flag clear is a hole in Set C, which its loss would close.
            ListKind::Block => inputs.spas_expired || (self.inherited && !inputs.spa_tables_whole),
        }
    }

    pub(super) fn advance(
        &mut self,
        starting: bool,
        inputs: Inputs,
        config: &SafetyConfig,
        now: Instant,
    ) {
        let lacks_spas = self.lacks_spas(inputs);
        self.accepted &= lacks_spas;
        self.phase = match self.phase {
            _ if starting => Phase::Held(Hold::Startup),
            _ if lacks_spas && !self.accepted => Phase::Held(Hold::PeerTable),
            Phase::Held(_) => Phase::Settling(now),
            phase => phase,
        };
        match self.phase {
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
        let sudden = |afi: Afi| self.ratchet.waiting_addresses(afi) >= SUDDEN_GROWTH[afi as usize];
        // The first filling of a blocklist is sudden by nature.
        let running = self.phase == Phase::Running && self.settings.list == ListKind::Block;
        if running && Afi::ALL.into_iter().any(sudden) {
            if now < *self.suspect_since.get_or_insert(now) + config.hold_back {
                return;
            }
        } else {
            self.suspect_since = None;
        }
        if let Some(cutoff) = now.checked_sub(config.tighten_delay) {
            self.ratchet.release(cutoff);
        }
        (self.phase, self.inherited, self.suspect_since) = (Phase::Running, false, None);
        self.enforce();
    }

    fn enforce(&mut self) {
        self.resend |= !std::mem::replace(&mut self.settings.enforced, true);
    }

    /// What a new configuration adds to a blocklist is the operator's wish, however large.
    pub(super) fn expect_growth(&mut self, now: Instant) {
        if self.phase == Phase::Running
            && self.settings.list == ListKind::Block
            && self.suspect_since.is_none()
        {
            self.phase = Phase::Settling(now);
        }
    }

    /// Ends every hold and delay that is in effect now.
    pub(super) fn accept(&mut self, now: Instant) {
        self.ratchet.release(now);
        (self.phase, self.accepted, self.suspect_since) = (Phase::Running, true, None);
        self.enforce();
    }

    pub(super) fn deadline(&self, config: &SafetyConfig) -> Option<Instant> {
        match (self.phase, self.suspect_since) {
            (Phase::Held(_), _) => None,
            (Phase::Settling(since), _) => Some(since + config.tighten_delay),
            (Phase::Running, Some(since)) => Some(since + config.hold_back),
            (Phase::Running, None) => {
                self.ratchet.oldest().map(|since| since + config.tighten_delay)
            }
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
