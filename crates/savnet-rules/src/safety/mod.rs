//! How fast the data plane may follow the rules. `docs/safety.md` gives the reasons.
//!
//! [`Safety`] keeps a [`StagedFilter`] for each interface. Each part of that filter has one job:
//!
//! | Module | Decides |
//! |---|---|
//! | [`prerequisites`] | Whether the list's inputs are complete |
//! | [`schedule`] | When a family may tighten, given that |
//! | [`growth`] | Whether a sudden growth of a blocklist must wait longer |
//! | [`new_link`] | Whether a link that has just appeared may be enforced sooner |
//! | [`permits`] | Which addresses still pass, and since when the rules have denied them |
//! | [`settings`] | Whether the interface's action applies |

mod completeness;
mod config;
mod explain;
mod filter;
mod growth;
mod hold;
mod new_link;
mod permits;
mod prerequisites;
mod schedule;
mod settings;
mod startup;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use savnet_codec::Afi;

pub use self::completeness::{Completeness, Inputs};
pub use self::config::SafetyConfig;
use self::filter::StagedFilter;
pub use self::hold::Hold;
use self::new_link::NewLinkDelay;
use self::prerequisites::InputState;
use self::startup::Startup;
use crate::filter::SettingsEdit;
use crate::{AddrSet, Edit, Filters, InterfaceName, Rules, Settings};

/// What an earlier process left. Only the first step uses it.
#[derive(Debug, Default)]
struct History {
    filters: Filters,
    /// By AFI: whether that process was holding back a sudden growth.
    held_back_growth: [bool; 2],
}

impl History {
    /// A filter that starts from the one that was left on the same link, if there is one.
    fn start_filter(
        &mut self,
        name: InterfaceName,
        wanted: &Settings,
        now: Instant,
    ) -> StagedFilter {
        let inherited = self.filters.remove(&name);
        let inherited = inherited.filter(|old| !wanted.is_for_another_link_than(&old.settings));
        let mut filter = StagedFilter::new(wanted.clone(), inherited, now);
        for afi in Afi::ALL {
            if self.held_back_growth[afi as usize] {
                filter.inherit_suspect_growth(afi);
            }
        }
        filter
    }
}

/// Stands between [`Rules`] and the data plane. It lets a list loosen at once, and lets it tighten
/// only when its inputs are complete and a delay has passed.
///
/// Call [`step`](Self::step) after any change to the rules or the inputs, and at
/// [`poll_timeout`](Self::poll_timeout). Call [`take_edits`](Self::take_edits) when the data plane
/// is ready for more; changes add up until then.
#[derive(Debug)]
pub struct Safety {
    config: SafetyConfig,
    startup: Startup,
    history: History,
    filters: BTreeMap<InterfaceName, StagedFilter>,
    /// The filters that may have work to do. A step skips all others.
    awake: BTreeSet<InterfaceName>,
    /// The inputs of the last step. `None` makes the next step wake every filter.
    last_inputs: Option<Inputs>,
    completeness: Completeness,
    /// Whether `completeness.lacks_customer_routes` has changed since the last step.
    set_c_outdated: bool,
    /// Whether an interface without a filter is a link that has just appeared. That cannot be
    /// assumed at a start, nor in the first step under a new configuration.
    knows_all_links: bool,
    /// The interfaces whose filters the next edits remove.
    removed: BTreeSet<InterfaceName>,
    /// The interfaces that also permit what their parent does, each with that parent. A child
    /// follows its parent's staged filter and not the parent's rules, so that the parent's holds and
    /// delays protect the child too.
    parents: BTreeMap<InterfaceName, InterfaceName>,
}

impl Safety {
    /// `history` is what the data plane holds from an earlier process.
    pub fn new(config: SafetyConfig, history: Filters, now: Instant) -> Self {
        Self {
            config,
            startup: Startup::until(now + config.startup_wait),
            history: History { filters: history, held_back_growth: [false; 2] },
            filters: BTreeMap::new(),
            awake: BTreeSet::new(),
            last_inputs: None,
            completeness: Completeness::default(),
            set_c_outdated: false,
            knows_all_links: false,
            removed: BTreeSet::new(),
            parents: BTreeMap::new(),
        }
    }

    /// Carries [`holds_back_growth`](Self::holds_back_growth) across a restart, after which any
    /// growth would otherwise be exempt. Call this before the first [`step`](Self::step).
    pub fn resume_holding_back_growth(&mut self, families: [bool; 2]) {
        self.history.held_back_growth = families;
    }

    /// By AFI: whether the sudden growth of some blocklist is held back.
    pub fn holds_back_growth(&self) -> [bool; 2] {
        Afi::ALL.map(|afi| self.awake_filters().any(|filter| filter.has_suspect_growth(afi)))
    }

    /// Goes on under a new configuration, and with `rules` in place of the earlier ones.
    pub fn reconfigure(&mut self, config: SafetyConfig, rules: &Rules, now: Instant) {
        self.config = config;
        self.knows_all_links = false;

        let gone = self.filters.extract_if(.., |&name, _| rules.interface(name).is_none());
        self.removed.extend(gone.map(|(name, _)| name));
        self.parents.retain(|child, _| self.filters.contains_key(child));

        self.wake_all();
        for filter in self.filters.values_mut() {
            filter.expect_growth(now);
        }
    }

    /// Takes effect at the next [`step`](Self::step). [`accept`](Self::accept) does not override
    /// `completeness`, since only the caller can tell a loss that was accepted from a later one.
    pub fn set_completeness(&mut self, completeness: Completeness) {
        if self.completeness == completeness {
            return;
        }
        if self.completeness.lacks_customer_routes != completeness.lacks_customer_routes {
            self.set_c_outdated = true;
        }
        self.completeness = completeness;
        self.last_inputs = None;
    }

    /// Takes in the changes of the rules, and tightens whatever is due.
    pub fn step(&mut self, rules: &mut Rules, inputs: Inputs, now: Instant) {
        let mut marked = rules.take_marked();
        let a_wait_ended = self.startup.advance(inputs, now);
        if a_wait_ended || self.set_c_outdated {
            self.set_c_outdated = false;
            marked.extend(self.filters.keys().map(|&name| (name, AddrSet::everything())));
        }
        if self.last_inputs != Some(inputs) {
            self.last_inputs = Some(inputs);
            self.awake.extend(self.filters.keys());
        }

        for (name, windows) in marked {
            self.awake.insert(name);
            self.follow_rules(rules, name, &windows, inputs, now);
        }
        self.knows_all_links = inputs.kernel_read;
        self.history = History::default();

        let state = InputState { startup: &self.startup, inputs, completeness: &self.completeness };
        for interface in &self.awake {
            let Some(filter) = self.filters.get_mut(interface) else { continue };
            let earlier_hold = filter.any_hold();
            filter.advance(state, &self.config, now);
            if let Some(hold) = filter.any_hold()
                && Some(hold) != earlier_hold
                && !hold.is_routine()
            {
                tracing::warn!(%interface, "not tightening: {hold}");
            }
        }
    }

    /// Creates, updates or removes the filter of an interface whose rules have changed in `windows`.
    fn follow_rules(
        &mut self,
        rules: &Rules,
        name: InterfaceName,
        windows: &AddrSet,
        inputs: Inputs,
        now: Instant,
    ) {
        let Some((policy, settings)) = rules.interface(name) else {
            if self.filters.remove(&name).is_some() {
                self.removed.insert(name);
            }
            self.parents.remove(&name);
            return;
        };

        // One link can go and another take its name between two steps. The new link starts afresh.
        let existing = self.filters.get(&name);
        let name_is_new = existing.is_none();
        let mut windows = Cow::Borrowed(windows);
        if existing.is_some_and(|old| settings.is_for_another_link_than(old.settings.get())) {
            self.filters.remove(&name);
            windows = Cow::Owned(AddrSet::everything());
        }

        let filter = self.filters.entry(name).or_insert_with(|| {
            let mut filter = self.history.start_filter(name, &settings, now);
            if self.knows_all_links {
                if name_is_new {
                    filter.settings.mark_name_as_new();
                }
                if let Some(delay) = policy.new_link_delay {
                    filter.new_link_delay = NewLinkDelay::AwaitingPrefix(delay);
                }
            }
            filter
        });
        if filter.list() != settings.list {
            *filter = StagedFilter::new(settings.clone(), None, now);
        }
        filter.settings.update(settings);

        let parent = rules.parent(name);
        let earlier_parent = match parent {
            Some(parent) => self.parents.insert(name, parent),
            None => self.parents.remove(&name),
        };
        if parent != earlier_parent {
            filter.permits.touched = AddrSet::everything();
            filter.settings.resend();
        }

        let state = InputState { startup: &self.startup, inputs, completeness: &self.completeness };
        filter.follow_rules(rules, name, policy, &windows, state, now);
    }

    /// The operator confirms the inputs as they are: what is held back or delayed takes effect.
    pub fn accept(&mut self, rules: &mut Rules, inputs: Inputs, now: Instant) {
        self.step(rules, Inputs { loaded: true, awaits_feeds: [false; 2], ..inputs }, now);
        self.wake_all();
        for filter in self.filters.values_mut() {
            filter.accept(inputs, &self.completeness, now);
        }
    }

    fn wake_all(&mut self) {
        self.last_inputs = None;
        self.awake.extend(self.filters.keys());
    }

    fn awake_filters(&self) -> impl Iterator<Item = &StagedFilter> {
        self.awake.iter().filter_map(|name| self.filters.get(name))
    }

    /// When [`step`](Self::step) must be called, if nothing changes before then.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = self.awake_filters().filter_map(|filter| filter.deadline(&self.config));
        deadlines.chain(self.startup.deadline()).min()
    }

    /// Whether there are edits, and all of them concern new links that only count so far. Such a
    /// link's addresses and routes follow within moments, so a short wait saves the data plane updates.
    pub fn edits_can_wait(&self) -> bool {
        let mut edited = self.awake_filters().filter(|filter| filter.has_edit()).peekable();
        self.removed.is_empty()
            && edited.peek().is_some()
            && edited.all(|filter| filter.settings.has_no_effect_yet())
    }

    /// The changes for the data plane since the last call, in the order in which to apply them.
    pub fn take_edits(&mut self) -> Vec<Edit> {
        self.pass_changes_to_children();
        let removed = std::mem::take(&mut self.removed);
        let mut edits: Vec<_> = removed.into_iter().map(Edit::removal).collect();

        // A filter stays awake only while it is held or has a deadline.
        self.awake.retain(|&name| {
            let Some(filter) = self.filters.get_mut(&name) else { return false };
            edits.extend(filter.take_edit(name));
            filter.any_hold().is_some() || filter.deadline(&self.config).is_some()
        });

        for edit in &mut edits {
            let Some(parent) = self.parent(edit.interface) else { continue };
            let from_parent = parent.permits.permitted().intersection(&edit.touched);
            edit.permitted.extend(from_parent.spans());
            if let SettingsEdit::Set(settings) = &mut edit.settings
                && !parent.settings.is_enforced()
            {
                settings.enforced = false;
            }
        }
        edits
    }

    fn parent(&self, name: InterfaceName) -> Option<&StagedFilter> {
        self.filters.get(self.parents.get(&name)?)
    }

    fn pass_changes_to_children(&mut self) {
        for (&name, parent) in &self.parents {
            let touched = match self.filters.get(parent) {
                Some(parent) if parent.has_edit() => parent.permits.touched.clone(),
                None if self.removed.contains(parent) => AddrSet::everything(),
                _ => continue,
            };
            let Some(child) = self.filters.get_mut(&name) else { continue };
            child.permits.touched.extend(touched.spans());
            child.settings.resend();
            self.awake.insert(name);
        }
    }

    /// Whether the start still waits for some source or feed.
    pub fn is_starting(&self) -> bool {
        self.startup.deadline().is_some()
    }

    /// Why either family of a list does not tighten.
    pub fn hold(&self, name: InterfaceName) -> Option<Hold> {
        self.filters.get(&name)?.any_hold()
    }

    /// Why one family of a list does not tighten.
    pub fn family_hold(&self, name: InterfaceName, afi: Afi) -> Option<Hold> {
        self.filters.get(&name)?.hold(afi)
    }

    /// How many ranges of addresses pass although the rules deny them.
    pub fn waiting(&self, name: InterfaceName) -> usize {
        self.filters.get(&name).map_or(0, |filter| filter.permits.waiting_spans())
    }
}
