//! The safety rules for one interface.

use std::time::{Duration, Instant};

use savnet_codec::Afi;

use super::needs::Needs;
use super::pace::{Pace, Phase};
use super::ratchet::Ratchet;
use super::{Completeness, Hold, Inputs, SafetyConfig};
use crate::{Action, AddrSet, Edit, FeedState, Filter, InterfaceName, ListKind, Settings, Span};

/// By AFI: a blocklist that grows by this many addresses at once is suspect. A /8, and a /20.
const SUDDEN_GROWTH: [u128; 2] = [1 << 24, 1 << 108];

/// How many denied packets pass each second.
fn rate_that_passes(action: Action) -> u64 {
    match action {
        Action::Count => u64::MAX,
        Action::RateLimit(rate) => rate.get().into(),
        Action::Drop => 0,
    }
}

/// What all guards are told at each step.
#[derive(Debug, Clone, Copy)]
pub(super) struct Situation<'a> {
    pub(super) starting: bool,
    /// By AFI: whether the start still waits for a feed.
    pub(super) awaits_feeds: [bool; 2],
    pub(super) inputs: Inputs,
    pub(super) completeness: &'a Completeness,
    pub(super) config: &'a SafetyConfig,
}

/// A link that has just appeared, and whose list may be enforced sooner than others.
#[derive(Debug, Clone, Copy)]
enum Newcomer {
    /// It has no prefix yet. This is the delay after the first.
    Empty(Duration),
    ReadyAt(Instant),
}

#[derive(Debug)]
pub(super) struct Guard {
    pub(super) ratchet: Ratchet,
    pub(super) settings: Settings,
    pub(super) needs: Needs,
    /// `None` while the list awaits its first analysis.
    pub(super) feeds: Option<FeedState>,
    /// What Set C would deny, if we knew all that our customers announce.
    pub(super) withheld: AddrSet,
    /// Whether the data plane has yet to hear of `settings`.
    pub(super) resend: bool,
    /// By AFI.
    paces: [Pace; 2],
    /// Whether the list began as one that an earlier process left, and has not been whole since.
    inherited: bool,
    /// The operator has accepted that this many peers' tables are lacking.
    accepted: usize,
    /// And that `feeds` is in this state. Losses in [`Completeness`] are accepted one by one.
    accepted_feeds: FeedState,
    newcomer: Option<Newcomer>,
    /// Whether the link appeared while we ran, and no filter that could drop has had its name since.
    pub(super) has_only_counted: bool,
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
        let paces = Afi::ALL.map(|afi| {
            let mut pace = Pace::new(now);
            pace.open = settings.list == ListKind::Allow && permitted.contains(Span::all(afi));
            pace
        });
        let mut guard = Self {
            ratchet: Ratchet::new(permitted),
            settings: Settings { enforced: before.action != Action::Count, ..before },
            needs: Needs::default(),
            feeds: None,
            withheld: AddrSet::default(),
            resend: true,
            paces,
            inherited,
            accepted: 0,
            accepted_feeds: FeedState::Whole,
            newcomer: None,
            has_only_counted: false,
        };
        guard.set(settings);
        guard
    }

    /// To drop more of what is denied, or to add a reverse-path check, is to tighten: it waits for
    /// any hold.
    pub(super) fn set(&mut self, settings: Settings) {
        let old = &self.settings;
        let stricter = rate_that_passes(settings.action) < rate_that_passes(old.action)
            || settings.urpf > old.urpf;
        let settings = Settings { enforced: old.enforced && !stricter, ..settings };
        self.resend |= settings != self.settings;
        self.settings = settings;
    }

    pub(super) fn hold(&self, afi: Afi) -> Option<Hold> {
        let withholds = self.withheld.span_count(afi) > 0;
        let hold = self.paces[afi as usize].hold(self.settings.enforced);
        hold.or(withholds.then_some(Hold::CustomerRoutes))
    }

    /// The hold of either family. A new list ends its wait by itself, so any other says more.
    pub(super) fn any_hold(&self) -> Option<Hold> {
        let holds = Afi::ALL.into_iter().filter_map(|afi| self.hold(afi));
        holds.min_by_key(|&hold| hold == Hold::NewList)
    }

    /// The rule for callers that count lost tables in [`Inputs`], and give no [`Completeness`].
    fn lacks_peer_table(&self, inputs: Inputs) -> bool {
        inputs.spa_tables_lacking > self.accepted
            && match self.settings.list {
                ListKind::Allow => self.needs.partner.is_some(),
                ListKind::Block => inputs.spas_expired || self.inherited,
            }
    }

    /// Why the inputs of a family are incomplete, if they are.
    fn input_hold(&self, situation: Situation<'_>, afi: Afi) -> Option<Hold> {
        let awaits_feeds = self.needs.feeds.is_some() && situation.awaits_feeds[afi as usize];
        let unmet = self.needs.unmet(situation.completeness, afi);
        match self.feeds {
            _ if situation.starting || awaits_feeds => Some(Hold::Startup),
            _ if !situation.inputs.kernel_read => Some(Hold::KernelTable),
            None => Some(Hold::Analysis),
            Some(state) if state <= self.accepted_feeds => {
                unmet.or(self.lacks_peer_table(situation.inputs).then_some(Hold::PeerTable))
            }
            Some(FeedState::Absent) => Some(Hold::FeedAbsent),
            Some(_) => Some(Hold::FeedDoubtful),
        }
    }

    fn delay(&self, config: &SafetyConfig) -> Duration {
        let shortest =
            if self.needs.spas { config.shortest_delay_with_spas } else { Duration::ZERO };
        config.tighten_delay.max(shortest)
    }

    pub(super) fn advance(&mut self, situation: Situation<'_>, now: Instant) {
        self.accepted = self.accepted.min(situation.inputs.spa_tables_lacking);
        if let Some(state) = self.feeds {
            self.accepted_feeds = self.accepted_feeds.min(state);
        }
        let holds = Afi::ALL.map(|afi| self.input_hold(situation, afi));
        let is_ready = self.review_newcomer(now);
        let delay = if is_ready { Duration::ZERO } else { self.delay(situation.config) };
        for afi in Afi::ALL {
            self.paces[afi as usize].advance(holds[afi as usize], delay, now);
            if self.paces[afi as usize].phase == Phase::Running {
                self.tighten(afi, situation.config, now);
            } else if self.would_grow_suddenly(afi) {
                self.paces[afi as usize].notice_growth();
            }
        }
        // Without its feeds, a list may already be denying what it should permit.
        let absent = holds.map(|hold| hold == Some(Hold::FeedAbsent));
        if absent == [true; 2] {
            self.set_enforced(false);
        } else if self.settings.enforced {
            for afi in Afi::ALL {
                if absent[afi as usize] && !self.paces[afi as usize].open {
                    self.open(afi, now);
                }
            }
        } else if self.may_enforce() {
            self.enforce(now);
        }
    }

    pub(super) fn welcome(&mut self, delay: Duration) {
        self.newcomer = Some(Newcomer::Empty(delay));
    }

    /// Returns whether a new link's own delay has just ended.
    fn review_newcomer(&mut self, now: Instant) -> bool {
        match self.newcomer {
            _ if self.settings.enforced || self.needs.spas => self.newcomer = None,
            Some(Newcomer::Empty(delay)) if !self.ratchet.permitted.is_empty() => {
                self.newcomer = Some(Newcomer::ReadyAt(now + delay));
            }
            _ => {}
        }
        self.newcomer.take_if(|it| matches!(*it, Newcomer::ReadyAt(at) if at <= now)).is_some()
    }

    /// The two families usually become complete moments apart, so one waits while the other settles.
    fn may_enforce(&self) -> bool {
        let running = self.paces.iter().any(|pace| pace.phase == Phase::Running);
        let settling = self.paces.iter().any(|pace| matches!(pace.phase, Phase::Settling(_)));
        let held = self.paces.iter().any(|pace| matches!(pace.phase, Phase::Held(_)));
        // Counting drops nothing, so it need not wait.
        (running && !settling) || (self.settings.action == Action::Count && !held)
    }

    /// The data plane has one action for both families. One that is held has dropped nothing so far,
    /// and goes on so by permitting everything.
    fn enforce(&mut self, now: Instant) {
        for afi in Afi::ALL {
            if matches!(self.paces[afi as usize].phase, Phase::Held(_)) {
                self.open(afi, now);
            }
        }
        self.set_enforced(true);
    }

    fn open(&mut self, afi: Afi, now: Instant) {
        let pace = &mut self.paces[afi as usize];
        pace.open = true;
        pace.expect_growth(now);
        self.ratchet.open(afi, now);
    }

    fn set_enforced(&mut self, enforced: bool) {
        if self.settings.enforced != enforced {
            self.settings.enforced = enforced;
            self.has_only_counted = false;
            self.resend = true;
        }
    }

    fn would_grow_suddenly(&self, afi: Afi) -> bool {
        self.settings.list == ListKind::Block
            && self.ratchet.waiting_addresses(afi) >= SUDDEN_GROWTH[afi as usize]
    }

    fn tighten(&mut self, afi: Afi, config: &SafetyConfig, now: Instant) {
        let cutoff = now.checked_sub(self.delay(config));
        let sudden = self.would_grow_suddenly(afi);
        let pace = &mut self.paces[afi as usize];
        if sudden && pace.holds_back_growth(config.hold_back, now) {
            return;
        }
        if let Some(cutoff) = cutoff {
            self.ratchet.release(afi, cutoff);
            pace.handle_released(cutoff);
        }
        self.inherited = false;
    }

    pub(super) fn suspects_growth(&self, afi: Afi) -> bool {
        self.paces[afi as usize].suspects_growth()
    }

    /// `suspected` is by AFI.
    pub(super) fn inherit_suspicion(&mut self, suspected: [bool; 2]) {
        for (pace, suspected) in self.paces.iter_mut().zip(suspected) {
            if suspected && self.settings.list == ListKind::Block {
                pace.inherit_suspicion();
            }
        }
    }

    pub(super) fn expect_growth(&mut self, now: Instant) {
        for pace in &mut self.paces {
            pace.expect_growth(now);
        }
    }

    /// Ends every hold and delay that is in effect now. A further loss is held again.
    pub(super) fn accept(&mut self, inputs: Inputs, completeness: &Completeness, now: Instant) {
        for afi in Afi::ALL {
            if self.needs.unmet(completeness, afi).is_some() {
                continue;
            }
            self.ratchet.release(afi, now);
            self.paces[afi as usize].phase = Phase::Running;
            self.paces[afi as usize].handle_released(now);
        }
        self.accepted_feeds = self.feeds.unwrap_or_default();
        self.accepted = inputs.spa_tables_lacking;
        if !self.settings.enforced && self.may_enforce() {
            self.enforce(now);
        }
    }

    pub(super) fn deadline(&self, config: &SafetyConfig) -> Option<Instant> {
        let of_family = |afi: Afi| {
            let oldest = self.ratchet.oldest(afi);
            self.paces[afi as usize].deadline(oldest, self.delay(config), config.hold_back)
        };
        let ready = if let Some(Newcomer::ReadyAt(at)) = self.newcomer { Some(at) } else { None };
        Afi::ALL.into_iter().filter_map(of_family).chain(ready).min()
    }

    pub(super) fn has_edit(&self) -> bool {
        self.resend || !self.ratchet.touched.is_empty()
    }

    /// Whether the next edit decides the fate of no packet. A macvlan's filter always does, since
    /// its packets meet another link's until then.
    pub(super) fn edit_can_wait(&self) -> bool {
        self.has_only_counted && !self.settings.enforced && !self.settings.link.shares_segment
    }

    pub(super) fn take_edit(&mut self, interface: InterfaceName) -> Option<Edit> {
        if !self.has_edit() {
            return None;
        }
        self.resend = false;
        let touched = std::mem::take(&mut self.ratchet.touched);
        let permitted = self.ratchet.permitted.intersection(&touched);
        Some(Edit { interface, settings: Some(self.settings.clone()), touched, permitted })
    }
}
