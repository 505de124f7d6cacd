//! One interface's filter on its way from the rules to the data plane.

use std::time::{Duration, Instant};

use savnet_codec::Afi;

use super::completeness::{Completeness, Inputs, Needs};
use super::config::SafetyConfig;
use super::growth::{Growth, SUDDEN_GROWTH};
use super::hold::Hold;
use super::new_link::NewLinkDelay;
use super::permits::Permits;
use super::prerequisites::{InputState, Prerequisites};
use super::schedule::{Phase, Schedule};
use super::settings::StagedSettings;
use crate::{
    Action, AddrSet, Edit, Filter, InterfaceName, InterfacePolicy, ListKind, Rules, Settings, Span,
};

/// The filter that the data plane is to have, which follows the rules as fast as is safe.
///
/// A filter either only counts, or is enforced. The data plane has one action for both families, so
/// a family that must not drop while the other does is *open*: it permits everything.
///
/// | State | Becomes | When |
/// |---|---|---|
/// | Counting | Enforced | One family is running, and the other is not settling |
/// | Counting | Enforced | The action is `count`, and neither family is held |
/// | Enforced | Counting | The action or the reverse-path check becomes stricter |
/// | Enforced | Counting | The feeds of both families are absent |
/// | A family | Open | The filter becomes enforced while that family is held |
/// | A family | Open | The filter is enforced, and the feeds of only that family are absent |
/// | An open family | Closed | The family is running again, and tightens |
///
/// [`Phase`], [`Growth`] and [`NewLinkDelay`] have tables of their own.
#[derive(Debug)]
pub(super) struct StagedFilter {
    pub(super) settings: StagedSettings,
    pub(super) permits: Permits,
    prerequisites: Prerequisites,
    /// By AFI.
    schedules: [Schedule; 2],
    pub(super) new_link_delay: NewLinkDelay,
    /// The addresses that Set C would deny, if we knew all routes of our customers.
    exempt_from_set_c: AddrSet,
}

/// A filter of this kind that has the same effect as none: it drops nothing.
fn no_filter(list: ListKind) -> Filter {
    match list {
        ListKind::Allow => {
            Filter { settings: Settings::new(list, Action::Count), permitted: AddrSet::default() }
        }
        ListKind::Block => {
            Filter { settings: Settings::new(list, Action::Drop), permitted: AddrSet::everything() }
        }
    }
}

impl StagedFilter {
    /// `inherited` is the filter that an earlier process left on the interface.
    pub(super) fn new(wanted: Settings, inherited: Option<Filter>, now: Instant) -> Self {
        let list = wanted.list;
        // A list of the other kind says nothing about this one.
        let inherited = inherited.filter(|filter| filter.settings.list == list);
        let mut prerequisites = Prerequisites::default();
        prerequisites.is_inherited = inherited.is_some();
        let installed = inherited.unwrap_or_else(|| no_filter(list));

        let schedules = Afi::ALL.map(|afi| Schedule {
            is_open: list == ListKind::Allow && installed.permitted.contains(Span::all(afi)),
            ..Schedule::new(now)
        });
        let mut settings = StagedSettings::new(installed.settings);
        settings.update(wanted);
        Self {
            settings,
            permits: Permits::new(installed.permitted),
            prerequisites,
            schedules,
            new_link_delay: NewLinkDelay::None,
            exempt_from_set_c: AddrSet::default(),
        }
    }

    pub(super) fn list(&self) -> ListKind {
        self.settings.get().list
    }

    /// Takes in what the rules now permit within `windows`. Nothing tightens before
    /// [`advance`](Self::advance).
    pub(super) fn follow_rules(
        &mut self,
        rules: &Rules,
        name: InterfaceName,
        policy: &InterfacePolicy,
        windows: &AddrSet,
        state: InputState<'_>,
        now: Instant,
    ) {
        self.prerequisites.needs = Needs::of(policy);
        self.prerequisites.feeds = rules.feed_state(name);
        let is_blocklist = self.list() == ListKind::Block;

        // A blocklist is short before its inputs have arrived. Until then, an address is not
        // permitted merely because the list does not have it.
        let unready = AddrSet::of_families(|afi| {
            is_blocklist && self.prerequisites.awaits_first_data(state.startup, afi)
        });
        if !unready.is_empty() {
            self.permits.loosen(&rules.explicitly_permitted(name, &windows.intersection(&unready)));
        }
        let windows = windows.difference(&unready);
        let mut permitted = rules.permitted(name, &windows);

        // While customer routes may be missing, an allowlist ignores Set C, and a blocklist takes no
        // more of it.
        let outdated = self.exempt_from_set_c.intersection(&windows);
        self.exempt_from_set_c.remove_all(outdated.spans());
        if policy.external().is_some() {
            let uncertain = windows.intersection(&state.completeness.doubted_set_c());
            let mut exempt = rules.denied_by_set_c_alone(name, &uncertain);
            if is_blocklist {
                exempt = self.permits.permitted().intersection(&exempt);
            }
            permitted.extend(exempt.spans());
            self.exempt_from_set_c.extend(exempt.spans());
        }

        self.permits.follow(&windows, &permitted, now);
    }

    /// Makes every transition that is due, and denies the addresses whose delay is over.
    pub(super) fn advance(&mut self, state: InputState<'_>, config: &SafetyConfig, now: Instant) {
        self.prerequisites.forget_repaired_losses(state.inputs);
        let holds = Afi::ALL.map(|afi| self.prerequisites.hold(self.list(), state, afi));

        if self.settings.is_enforced() || self.prerequisites.needs.spas {
            self.new_link_delay = NewLinkDelay::None;
        }
        let new_link_is_ready = self.new_link_delay.advance(self.permits.permitted(), now);
        let settling_time = if new_link_is_ready { Duration::ZERO } else { self.delay(config) };

        for afi in Afi::ALL {
            self.schedules[afi as usize].advance(holds[afi as usize], settling_time, now);
            if self.schedules[afi as usize].is_running() {
                self.tighten(afi, config, now);
            } else if self.would_grow_suddenly(afi) {
                self.schedules[afi as usize].growth.suspect();
            }
        }

        // Without its feeds, a list may already be denying what it should permit.
        let feeds_absent = holds.map(|hold| hold == Some(Hold::FeedAbsent));
        if feeds_absent == [true; 2] {
            self.settings.only_count();
        } else if self.settings.is_enforced() {
            for afi in Afi::ALL {
                if feeds_absent[afi as usize] && !self.schedules[afi as usize].is_open {
                    self.open(afi, now);
                }
            }
        } else if self.may_enforce() {
            self.enforce(now);
        }
    }

    /// Ends the holds and delays that are in effect now, except those that `completeness` causes.
    /// A later loss holds the list again.
    pub(super) fn accept(&mut self, inputs: Inputs, completeness: &Completeness, now: Instant) {
        for afi in Afi::ALL {
            if self.prerequisites.needs.unmet(completeness, afi).is_some() {
                continue;
            }
            self.permits.tighten(afi, now);
            let schedule = &mut self.schedules[afi as usize];
            schedule.phase = Phase::Running;
            schedule.handle_tightened(now);
        }
        self.prerequisites.accept_losses(inputs);
        if !self.settings.is_enforced() && self.may_enforce() {
            self.enforce(now);
        }
    }

    fn tighten(&mut self, afi: Afi, config: &SafetyConfig, now: Instant) {
        if self.would_grow_suddenly(afi)
            && self.schedules[afi as usize].growth.hold_back(config.hold_back, now)
        {
            return;
        }
        if let Some(cutoff) = now.checked_sub(self.delay(config)) {
            self.permits.tighten(afi, cutoff);
            self.schedules[afi as usize].handle_tightened(cutoff);
        }
        self.prerequisites.is_inherited = false;
    }

    fn may_enforce(&self) -> bool {
        // Counting drops nothing, so it need not wait for the delay.
        if self.settings.get().action == Action::Count
            && !self.schedules.iter().any(Schedule::is_held)
        {
            return true;
        }
        // The families usually become complete moments apart, so one waits while the other settles.
        self.schedules.iter().any(Schedule::is_running)
            && !self.schedules.iter().any(Schedule::is_settling)
    }

    /// A family that is held has dropped nothing so far, and is opened so that it still drops nothing.
    fn enforce(&mut self, now: Instant) {
        for afi in Afi::ALL {
            if self.schedules[afi as usize].is_held() {
                self.open(afi, now);
            }
        }
        self.settings.enforce();
    }

    fn open(&mut self, afi: Afi, now: Instant) {
        let schedule = &mut self.schedules[afi as usize];
        schedule.is_open = true;
        schedule.growth.expect(now);
        self.permits.open(afi, now);
    }

    fn would_grow_suddenly(&self, afi: Afi) -> bool {
        self.list() == ListKind::Block
            && self.permits.waiting_addresses(afi) >= SUDDEN_GROWTH[afi as usize]
    }

    pub(super) fn has_suspect_growth(&self, afi: Afi) -> bool {
        self.schedules[afi as usize].growth.is_suspect()
    }

    /// Call this if an earlier process was holding back a sudden growth of this family.
    pub(super) fn inherit_suspect_growth(&mut self, afi: Afi) {
        if self.list() == ListKind::Block {
            self.schedules[afi as usize].growth = Growth::Suspected;
        }
    }

    /// A new configuration may add any amount to a blocklist, but does not end a hold.
    pub(super) fn expect_growth(&mut self, now: Instant) {
        for schedule in &mut self.schedules {
            schedule.growth.expect(now);
        }
    }

    pub(super) fn hold(&self, afi: Afi) -> Option<Hold> {
        if let Some(hold) = self.schedules[afi as usize].hold() {
            Some(hold)
        } else if !self.settings.is_enforced() {
            Some(Hold::NewList)
        } else if self.exempt_from_set_c.span_count(afi) > 0 {
            Some(Hold::CustomerRoutes)
        } else {
            None
        }
    }

    /// The hold of either family. [`Hold::NewList`] ends by itself, so any other is preferred.
    pub(super) fn any_hold(&self) -> Option<Hold> {
        let holds = Afi::ALL.into_iter().filter_map(|afi| self.hold(afi));
        holds.min_by_key(|&hold| hold == Hold::NewList)
    }

    /// How long a family settles, and how long an address still passes after the rules deny it.
    pub(super) fn delay(&self, config: &SafetyConfig) -> Duration {
        if self.prerequisites.needs.spas {
            config.tighten_delay.max(config.shortest_delay_with_spas)
        } else {
            config.tighten_delay
        }
    }

    /// When [`advance`](Self::advance) must next be called, if no input changes.
    pub(super) fn deadline(&self, config: &SafetyConfig) -> Option<Instant> {
        let of_families = Afi::ALL.into_iter().filter_map(|afi| self.family_deadline(afi, config));
        of_families.chain(self.new_link_delay.deadline()).min()
    }

    pub(super) fn family_deadline(&self, afi: Afi, config: &SafetyConfig) -> Option<Instant> {
        let oldest = self.permits.oldest(afi);
        self.schedules[afi as usize].deadline(oldest, self.delay(config), config.hold_back)
    }

    pub(super) fn has_edit(&self) -> bool {
        self.settings.is_unsent() || !self.permits.touched.is_empty()
    }

    pub(super) fn take_edit(&mut self, interface: InterfaceName) -> Option<Edit> {
        if !self.has_edit() {
            return None;
        }
        let touched = std::mem::take(&mut self.permits.touched);
        let permitted = self.permits.permitted().intersection(&touched);
        Some(Edit { interface, settings: self.settings.send(), touched, permitted })
    }
}
