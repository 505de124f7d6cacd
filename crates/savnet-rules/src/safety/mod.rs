//! How fast the data plane may follow the rules. `docs/safety.md` gives the reasons.

mod guard;
mod needs;
mod pace;
mod ratchet;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::{Afi, Tag};

use self::guard::{Guard, Situation};
use self::needs::Needs;
use crate::link_scope::is_link_scope_source;
use crate::{
    Action, AddrSet, Edit, FeedState, Filters, InterfaceName, InterfacePolicy, ListKind, Rules,
    Settings, Span,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SafetyConfig {
    pub tighten_delay: Duration,
    pub startup_wait: Duration,
    pub hold_back: Duration,
    /// A list that depends on other routers' SPAs waits this long even if `tighten_delay` is less.
    pub shortest_delay_with_spas: Duration,
}

impl Default for SafetyConfig {
    fn default() -> Self {
        Self {
            tighten_delay: Duration::from_secs(30),
            startup_wait: Duration::from_secs(120),
            hold_back: Duration::from_secs(30 * 60),
            shortest_delay_with_spas: Duration::ZERO,
        }
    }
}

/// How complete the inputs of the rules are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inputs {
    /// Every source has given its full table at least once.
    pub loaded: bool,
    /// By AFI: some route or RPKI feed has yet to give its first data. Unlike `loaded`, this keeps
    /// only the lists that need feeds from starting.
    pub awaits_feeds: [bool; 2],
    /// The kernel's routes have been read whole at least once.
    pub kernel_read: bool,
    /// Of how many SAVNET peers we do not hold the present table. This and `spas_expired` miss
    /// losses behind a reflector, so prefer [`Safety::set_completeness`].
    pub spa_tables_lacking: usize,
    /// We had to drop some SAVNET peer's table, and have no new one.
    pub spas_expired: bool,
}

/// Whom we have not heard, of all who could permit a source.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completeness {
    /// By AFI: whether some router's SPAs may be missing.
    pub lacks_spas: [bool; 2],
    /// The multi-homing groups of which we know only one link.
    pub tags_without_partner: BTreeSet<Tag>,
    /// By the name or pattern of an interface, and by AFI: how complete the routes and RPKI data are
    /// that its method needs. They are complete for an interface that is not here.
    pub feeds: BTreeMap<InterfaceName, [FeedState; 2]>,
    /// By AFI: whether some of what our BGP customers announce may be missing. Set C leaves that out.
    pub lacks_customer_routes: [bool; 2],
}

impl Completeness {
    /// Why one family of an interface's list is incomplete, if it is.
    pub fn hold(&self, interface: &InterfacePolicy, afi: Afi) -> Option<Hold> {
        Needs::of(interface).unmet(self, afi)
    }

    /// The families in which Set C may have addresses that a customer announces.
    pub fn doubted_set_c(&self) -> AddrSet {
        families(self.lacks_customer_routes)
    }
}

/// `chosen` is by AFI.
fn families(chosen: [bool; 2]) -> AddrSet {
    Afi::ALL.into_iter().filter(|&afi| chosen[afi as usize]).map(Span::all).collect()
}

/// Why an interface's list does not tighten now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Hold {
    Startup,
    NewList,
    KernelTable,
    PeerTable,
    Analysis,
    FeedDoubtful,
    FeedAbsent,
    SuddenGrowth,
    Spas,
    Partner,
    CustomerRoutes,
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Startup => "not every source has given its full table since the start",
            Self::NewList => "the list is new, and its delay has not passed",
            Self::KernelTable => "only part of the kernel's routes could be read",
            Self::Analysis => "its list is being computed",
            Self::FeedDoubtful => "its routes or RPKI data may be incomplete",
            Self::FeedAbsent => "routes or RPKI data that it needs are missing",
            Self::CustomerRoutes => {
                "it lets in some of our own addresses, which a customer may be announcing"
            }
            Self::PeerTable => "a SAVNET peer's table is missing, stale or expired",
            Self::Spas => "some router's SPAs may be missing",
            Self::Partner => "it is multi-homed, but no other link with its tag has been heard of",
            Self::SuddenGrowth => "the blocklist would grow by a /8's worth (IPv6: /20) at once",
        })
    }
}

/// A verdict, and why.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    pub permitted: bool,
    pub reasons: Vec<String>,
}

/// Stands between [`Rules`] and the data plane.
///
/// Call [`step`](Self::step) after any change to the rules or the inputs, and at
/// [`poll_timeout`](Self::poll_timeout). Call [`take_edits`](Self::take_edits) when the data plane
/// is ready for more; changes add up until then.
#[derive(Debug)]
pub struct Safety {
    config: SafetyConfig,
    startup_ends: Option<Instant>,
    /// By AFI: the same, for the lists that need feeds.
    feeds_wait_ends: [Option<Instant>; 2],
    history: Filters,
    /// By AFI: whether the earlier process was holding back a sudden growth.
    growth_in_history: [bool; 2],
    guards: BTreeMap<InterfaceName, Guard>,
    /// The guards that may have work to do. The others cost an event nothing.
    awake: BTreeSet<InterfaceName>,
    /// What the guards at rest last saw. `None` if they must all look again.
    inputs: Option<Inputs>,
    completeness: Completeness,
    /// Whether `completeness.lacks_customer_routes` has changed since the last step.
    set_c_outdated: bool,
    /// Whether an interface without a guard is a link that has just appeared. It is not at a start,
    /// nor under a new configuration.
    knows_all_links: bool,
    removed: BTreeSet<InterfaceName>,
    /// The interfaces that also permit what their parent does, each with that parent. They follow
    /// the parent's guard and not its rules, so that its holds and delays protect them too.
    parents: BTreeMap<InterfaceName, InterfaceName>,
}

impl Safety {
    /// `history` is what the data plane holds from an earlier process.
    pub fn new(config: SafetyConfig, history: Filters, now: Instant) -> Self {
        let startup_ends = Some(now + config.startup_wait);
        Self {
            config,
            startup_ends,
            feeds_wait_ends: [startup_ends; 2],
            history,
            growth_in_history: [false; 2],
            guards: BTreeMap::new(),
            awake: BTreeSet::new(),
            inputs: None,
            completeness: Completeness::default(),
            set_c_outdated: false,
            knows_all_links: false,
            removed: BTreeSet::new(),
            parents: BTreeMap::new(),
        }
    }

    /// Carries [`holds_back_growth`](Self::holds_back_growth) across a restart, whose own additions
    /// would otherwise be exempt. Call it before the first [`step`](Self::step).
    pub fn resume_holding_back_growth(&mut self, families: [bool; 2]) {
        self.growth_in_history = families;
    }

    /// By AFI: whether the sudden growth of some blocklist is held back.
    pub fn holds_back_growth(&self) -> [bool; 2] {
        let guards = self.awake.iter().filter_map(|name| self.guards.get(name));
        Afi::ALL.map(|afi| guards.clone().any(|guard| guard.suspects_growth(afi)))
    }

    /// Goes on under a new configuration, and with `rules` in place of the earlier ones.
    pub fn reconfigure(&mut self, config: SafetyConfig, rules: &Rules, now: Instant) {
        self.config = config;
        self.knows_all_links = false;
        let gone = self.guards.extract_if(.., |&name, _| rules.interface(name).is_none());
        self.removed.extend(gone.map(|(name, _)| name));
        self.parents.retain(|child, _| self.guards.contains_key(child));
        for guard in self.wake_all() {
            guard.expect_growth(now);
        }
    }

    /// Takes effect at the next [`step`](Self::step). [`accept`](Self::accept) does not override
    /// it, since only the caller can tell a loss that was accepted from a later one.
    pub fn set_completeness(&mut self, completeness: Completeness) {
        if self.completeness != completeness {
            self.set_c_outdated |=
                self.completeness.lacks_customer_routes != completeness.lacks_customer_routes;
            self.completeness = completeness;
            self.inputs = None;
        }
    }

    pub fn step(&mut self, rules: &mut Rules, inputs: Inputs, now: Instant) {
        let mut marked = rules.take_marked();
        let mut all_outdated = std::mem::take(&mut self.set_c_outdated);
        all_outdated |= self.startup_ends.take_if(|ends| inputs.loaded || *ends <= now).is_some();
        for (ends, awaited) in self.feeds_wait_ends.iter_mut().zip(inputs.awaits_feeds) {
            all_outdated |= ends.take_if(|ends| !awaited || *ends <= now).is_some();
        }
        if all_outdated {
            marked.extend(self.guards.keys().map(|&name| (name, AddrSet::everything())));
        }
        if self.inputs.replace(inputs) != Some(inputs) {
            self.awake.extend(self.guards.keys());
        }
        for (name, windows) in marked {
            self.awake.insert(name);
            self.follow(rules, name, &windows, now);
        }
        self.knows_all_links = inputs.kernel_read;
        self.history.clear();
        self.growth_in_history = [false; 2];
        let situation = Situation {
            starting: self.startup_ends.is_some(),
            awaits_feeds: self.feeds_wait_ends.map(|ends| ends.is_some()),
            inputs,
            completeness: &self.completeness,
            config: &self.config,
        };
        for interface in &self.awake {
            let Some(guard) = self.guards.get_mut(interface) else { continue };
            let before = guard.any_hold();
            guard.advance(situation, now);
            match guard.any_hold().filter(|&hold| Some(hold) != before) {
                // These are part of every start or reload.
                None | Some(Hold::Startup | Hold::NewList | Hold::KernelTable | Hold::Analysis) => {
                }
                Some(hold) => tracing::warn!(%interface, "not tightening: {hold}"),
            }
        }
    }

    fn wake_all(&mut self) -> impl Iterator<Item = &mut Guard> {
        self.inputs = None;
        self.awake.extend(self.guards.keys());
        self.guards.values_mut()
    }

    fn follow(&mut self, rules: &Rules, name: InterfaceName, windows: &AddrSet, now: Instant) {
        let Some((policy, settings)) = rules.interface(name) else {
            self.removed.extend(self.guards.remove(&name).map(|_| name));
            self.parents.remove(&name);
            return;
        };
        // We do not always see the moment at which a link has gone and the next has yet to take its name.
        let is_obsolete = |earlier: &Settings| settings.is_for_another_link_than(earlier);
        let mut windows = Cow::Borrowed(windows);
        let name_is_new = self.knows_all_links && !self.guards.contains_key(&name);
        if self.guards.get(&name).is_some_and(|guard| is_obsolete(&guard.settings)) {
            self.guards.remove(&name);
            windows = Cow::Owned(AddrSet::everything());
        }
        let guard = self.guards.entry(name).or_insert_with(|| {
            let history = self.history.remove(&name).filter(|it| !is_obsolete(&it.settings));
            let mut guard = Guard::new(settings.clone(), history, now);
            guard.inherit_suspicion(self.growth_in_history);
            guard.has_only_counted = name_is_new && !guard.settings.enforced;
            if let Some(delay) = policy.new_link_delay.filter(|_| self.knows_all_links) {
                guard.welcome(delay);
            }
            guard
        });
        if guard.settings.list != settings.list {
            *guard = Guard::new(settings.clone(), None, now);
        }
        guard.set(settings);
        let parent = rules.parent(name);
        if self.parents.remove(&name) != parent {
            guard.ratchet.touched = AddrSet::everything();
        }
        self.parents.extend(parent.map(|parent| (name, parent)));
        guard.needs = Needs::of(policy);
        guard.feeds = rules.feed_state(name);

        // What a blocklist lacks before its inputs have come may only have yet to arrive.
        let is_blocklist = guard.settings.list == ListKind::Block;
        let unready = families(self.feeds_wait_ends.map(|ends| {
            let awaits_feeds = ends.is_some() && guard.needs.feeds.is_some();
            is_blocklist && (self.startup_ends.is_some() || guard.feeds.is_none() || awaits_feeds)
        }));
        if !unready.is_empty() {
            guard.ratchet.loosen(&rules.vouched(name, &windows.intersection(&unready)));
        }
        let windows = windows.difference(&unready);
        let mut permitted = rules.permitted(name, &windows);

        // While Set C is in doubt, an allowlist does without it, and a blocklist takes no more of it.
        guard.withheld.remove_all(guard.withheld.intersection(&windows).spans());
        if policy.external().is_some() {
            let doubted = windows.intersection(&self.completeness.doubted_set_c());
            let mut withheld = rules.denied_by_set_c_alone(name, &doubted);
            if is_blocklist {
                withheld = guard.ratchet.permitted.intersection(&withheld);
            }
            permitted.extend(withheld.spans());
            guard.withheld.extend(withheld.spans());
        }
        guard.ratchet.follow(&windows, &permitted, now);
    }

    /// The operator vouches for the inputs as they are: what is held back or delayed takes effect.
    pub fn accept(&mut self, rules: &mut Rules, inputs: Inputs, now: Instant) {
        self.step(rules, Inputs { loaded: true, awaits_feeds: [false; 2], ..inputs }, now);
        let completeness = self.completeness.clone();
        for guard in self.wake_all() {
            guard.accept(inputs, &completeness, now);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.awake
            .iter()
            .filter_map(|name| self.guards.get(name)?.deadline(&self.config))
            .chain(self.startup_ends)
            .chain(self.feeds_wait_ends.into_iter().flatten())
            .min()
    }

    /// Whether there are edits, and all of them concern new links that only count so far. Such a link's
    /// addresses and routes follow it within moments, so a short wait saves the data plane updates.
    pub fn edits_can_wait(&self) -> bool {
        let guards = self.awake.iter().filter_map(|name| self.guards.get(name));
        let mut edited = guards.filter(|guard| guard.has_edit()).peekable();
        self.removed.is_empty() && edited.peek().is_some() && edited.all(Guard::edit_can_wait)
    }

    pub fn take_edits(&mut self) -> Vec<Edit> {
        let removal = |interface| Edit {
            interface,
            settings: None,
            touched: AddrSet::everything(),
            permitted: AddrSet::default(),
        };
        self.pass_changes_to_children();
        let mut edits: Vec<_> =
            std::mem::take(&mut self.removed).into_iter().map(removal).collect();
        self.awake.retain(|&name| {
            let Some(guard) = self.guards.get_mut(&name) else { return false };
            edits.extend(guard.take_edit(name));
            guard.any_hold().is_some() || guard.deadline(&self.config).is_some()
        });
        for edit in &mut edits {
            if let (Some(parent), Some(settings)) =
                (self.parent(edit.interface), &mut edit.settings)
            {
                edit.permitted.extend(parent.ratchet.permitted.intersection(&edit.touched).spans());
                settings.enforced &= parent.settings.enforced;
            }
        }
        edits
    }

    fn parent(&self, name: InterfaceName) -> Option<&Guard> {
        self.guards.get(self.parents.get(&name)?)
    }

    fn pass_changes_to_children(&mut self) {
        for (&name, parent) in &self.parents {
            let parent = self.guards.get(parent).filter(|parent| parent.has_edit());
            let touched = parent.map(|parent| parent.ratchet.touched.clone());
            if let (Some(touched), Some(child)) = (touched, self.guards.get_mut(&name)) {
                child.ratchet.touched.extend(touched.spans());
                child.resend = true;
                self.awake.insert(name);
            }
        }
    }

    pub fn is_starting(&self) -> bool {
        self.startup_ends.is_some() || self.feeds_wait_ends.iter().any(Option::is_some)
    }

    /// Why either family of a list does not tighten.
    pub fn hold(&self, name: InterfaceName) -> Option<Hold> {
        self.guards.get(&name)?.any_hold()
    }

    pub fn family_hold(&self, name: InterfaceName, afi: Afi) -> Option<Hold> {
        self.guards.get(&name)?.hold(afi)
    }

    /// How many ranges of addresses pass although the rules deny them.
    pub fn waiting(&self, name: InterfaceName) -> usize {
        self.guards.get(&name).map_or(0, |guard| guard.ratchet.waiting_spans())
    }

    /// Corrects the rules' explanation to the verdict of the data plane.
    pub fn amend(&self, name: InterfaceName, address: IpAddr, explanation: &mut Explanation) {
        let Some(guard) = self.guards.get(&name) else { return };
        let mut guards = std::iter::once(guard).chain(self.parent(name));
        let permitted = is_link_scope_source(address)
            || guards.any(|guard| guard.ratchet.permitted.contains(address));
        let (reasons, hold) = (&mut explanation.reasons, guard.hold(Afi::of_address(address)));
        match (std::mem::replace(&mut explanation.permitted, permitted), permitted, hold) {
            (false, true, Some(hold)) => reasons.push(format!("it still passes, since {hold}")),
            (false, true, None) => {
                reasons.push("it still passes, until tighten_delay is over".into())
            }
            (true, false, _) => reasons
                .push(format!("the rules from before the start deny it, and {}", Hold::Startup)),
            _ => {}
        }
        match (permitted, guard.settings.action, hold) {
            (false, Action::Count, _) => {
                reasons.push(format!("the action of {name} is count, so nothing is dropped"))
            }
            (false, _, Some(hold)) if !guard.settings.enforced => {
                reasons.push(format!("{name} only counts for now, since {hold}"))
            }
            _ => {}
        }
    }
}
