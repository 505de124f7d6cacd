//! Which addresses an interface permits, given Sets A, B and C and its method's list.

use super::Rules;
use super::interface::Interface;
use super::set_c::SetC;
use crate::addresses::covered;
use crate::inter_domain::MethodList;
use crate::{AddrSet, FeedState, Filter, Filters, InterfaceName, ListKind};

impl Rules {
    /// Every filter, computed from nothing and with no delay.
    pub fn filters(&self) -> Filters {
        self.filters_without_set_c(&AddrSet::default())
    }

    /// As [`filters`](Self::filters), but Set C denies none of `exempt`.
    pub fn filters_without_set_c(&self, exempt: &AddrSet) -> Filters {
        let everything = AddrSet::everything();
        let own_filter = |(&name, interface): (_, &Interface)| {
            let mut settings = interface.settings();
            settings.enforced =
                self.feed_state(name).is_some_and(|state| state != FeedState::Absent);
            let mut permitted = self.permitted(name, &everything);
            permitted.extend(self.denied_by_set_c_alone(name, exempt).spans());
            (name, Filter { settings, permitted })
        };
        let mut filters: Filters = self.interfaces.iter().map(own_filter).collect();

        for &name in self.interfaces.keys() {
            let parent = self.parent(name).and_then(|parent| filters.get(&parent)).cloned();
            if let Some(parent) = parent
                && let Some(child) = filters.get_mut(&name)
            {
                child.permitted.extend(parent.permitted.spans());
                if !parent.settings.enforced {
                    child.settings.enforced = false;
                }
            }
        }
        filters
    }

    /// The state of the feeds that an interface's list needs. `None` until the first analysis.
    pub(crate) fn feed_state(&self, name: InterfaceName) -> Option<FeedState> {
        let interface = self.interfaces.get(&name)?;
        let policy = &interface.policy;
        if policy.external().is_none() {
            return Some(FeedState::Whole);
        }
        if self.awaits_analysis {
            return None;
        }
        // An allowlist that routes leave empty would deny everything.
        if policy.uses_routes()
            && policy.list() == ListKind::Allow
            && self.method_list(interface).is_none_or(|list| list.addresses.is_empty())
        {
            return Some(FeedState::Absent);
        }
        Some(self.method_lists.states.get(&policy.name.text()).copied().unwrap_or_default())
    }

    fn method_list(&self, interface: &Interface) -> Option<&MethodList> {
        self.method_lists.get(interface.policy.name.text())
    }

    /// The part of `windows` that an interface permits.
    pub(crate) fn permitted(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        self.permitted_with(self.set_c.as_ref(), name, windows)
    }

    /// The part of `windows` that an interface denies, but would permit if a customer announced it.
    pub(crate) fn denied_by_set_c_alone(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        self.permitted_with(None, name, windows).difference(&self.permitted(name, windows))
    }

    /// Each step here overrules those before it.
    fn permitted_with(
        &self,
        set_c: Option<&SetC>,
        name: InterfaceName,
        windows: &AddrSet,
    ) -> AddrSet {
        let Some(interface) = self.interfaces.get(&name) else { return windows.clone() };
        let policy = &interface.policy;

        let mut permitted = match policy.list() {
            ListKind::Allow => covered(&interface.set_a, windows),
            ListKind::Block => windows.clone(),
        };
        if let Some(list) = self.method_list(interface) {
            let listed = list.addresses.intersection(windows);
            match policy.list() {
                ListKind::Allow => permitted.extend(listed.spans()),
                ListKind::Block => permitted = permitted.difference(&listed),
            }
        }
        if let Some(group) = policy.group().and_then(|miig| self.groups.get(&miig)) {
            permitted.extend(group.set_b.within(windows).spans());
        }

        if let Some(set_c) = set_c
            && policy.external().is_some()
        {
            permitted = permitted.difference(&set_c.within(windows));
        }
        if policy.ignores_default_routes() {
            permitted = permitted.intersection(&self.routed.within(windows));
        }

        permitted.remove_all(interface.blocked(windows).spans());
        permitted.extend(interface.trusted(windows).spans());
        permitted
    }

    /// The part of `windows` that a blocklist permits because of something that was learned or
    /// configured, and not merely because nothing blocks it.
    pub(crate) fn explicitly_permitted(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        let (Some(interface), Some(set_c)) = (self.interfaces.get(&name), &self.set_c) else {
            return AddrSet::default();
        };
        let mut justified = interface.trusted(windows);
        if interface.policy.uses_routes() {
            // A blocklist that is computed from routes holds other networks' addresses, so being
            // outside `own_prefixes` does not justify a permit.
            if let Some(list) = self.method_list(interface) {
                justified.extend(list.exempt.intersection(windows).spans());
            }
            justified.extend(set_c.shared_sources(windows).spans());
        } else {
            justified.extend(set_c.exempt(windows).spans());
        }
        if interface.policy.ignores_default_routes() {
            // A route says nothing about our own addresses, which SPAs yet to come may block.
            let mut routed = self.routed.within(windows);
            routed.remove_all(self.policy.own_prefixes.iter().copied());
            justified.extend(routed.spans());
        }
        self.permitted(name, &justified)
    }
}
