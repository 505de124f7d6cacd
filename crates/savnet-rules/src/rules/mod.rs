//! What each interface should permit, given the inputs as they are now.
//!
//! A change to an input marks the addresses that it covers, on the interfaces that it concerns.
//! Only those are then evaluated again.

mod explain;
mod origination;
mod port;
mod routed;
mod set_c;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Afi, Community, Miig, Spa, Tag};

pub use self::origination::{Advertisement, Clash};
use self::origination::{Claimant, Origination};
use self::port::{Grounds, Port};
use self::routed::Routed;
use self::set_c::SetC;
use crate::addresses::whole_space;
use crate::addresses::{PrefixCounts, covered};
use crate::inter_domain::{MethodList, MethodLists};
use crate::{
    AddrSet, Fact, FactKind, FeedState, Filter, Filters, InterfaceName, InterfacePolicy, Link,
    ListKind, Lists, Policy, Settings, Touched,
};

/// A selected SPA of another router.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LearnedSpa {
    pub spa: Spa,
    /// Whether it passes the community filter.
    pub blockable: bool,
}

/// A MIIG that one of our interfaces is in. Its prefixes are Set B.
#[derive(Debug, Default)]
struct Group {
    prefixes: PrefixCounts,
    members: Vec<InterfaceName>,
}

/// The rules of one router under one policy. A new policy takes a new value.
#[derive(Debug)]
pub struct Rules {
    policy: Policy,
    entries: Vec<Arc<InterfacePolicy>>,
    ports: BTreeMap<InterfaceName, Port>,
    /// SPAs of other groups are not kept, nor is Set C without an external interface.
    groups: HashMap<Miig, Group>,
    set_c: Option<SetC>,
    external: Vec<InterfaceName>,
    /// The kernel's routes other than default routes, if some interface ignores those.
    routed: Routed,
    method_lists: MethodLists,
    /// Whether the policy needs an analysis, and none has been whole yet.
    awaits_analysis: bool,
    origination: Origination,
    readvertise: Vec<IpNet>,
    marked: BTreeMap<InterfaceName, Vec<IpNet>>,
    /// These count as marked on every external interface.
    marked_in_set_c: Vec<IpNet>,
}

/// The data plane lets link-local sources pass, and multicast is no source.
fn is_ipv6_link_scope(prefix: IpNet) -> bool {
    let IpNet::V6(net) = prefix else { return false };
    let ends = [net.network(), net.broadcast()];
    ends.iter().all(|end| end.is_unicast_link_local()) || ends.iter().all(|end| end.is_multicast())
}

impl Rules {
    pub fn new(policy: Policy) -> Self {
        let has_border = policy.interfaces.iter().any(|interface| interface.external().is_some());
        let mut rules = Self {
            entries: policy.interfaces.iter().cloned().map(Arc::new).collect(),
            ports: BTreeMap::new(),
            groups: policy
                .interfaces
                .iter()
                .filter_map(port::group)
                .map(|miig| (miig, Group::default()))
                .collect(),
            set_c: has_border.then(|| SetC::new(&policy.own_prefixes)),
            external: Vec::new(),
            routed: Routed::default(),
            method_lists: MethodLists::default(),
            awaits_analysis: policy.needs_analysis(),
            origination: Origination::new(&policy),
            readvertise: Vec::new(),
            marked: BTreeMap::new(),
            marked_in_set_c: Vec::new(),
            policy,
        };
        for entry in rules.entries.clone() {
            // Configured prefixes apply even while the interface is absent.
            entry.name.exact().into_iter().for_each(|name| rules.add_port(name, entry.clone()));
        }
        let local = rules.policy.local.clone();
        let claimant = Arc::new(Claimant {
            interface: None,
            miig: Miig::Unknown,
            communities: local.communities,
        });
        for prefix in local.prefixes.into_iter().chain(local.shared_prefixes) {
            rules.claim(prefix, &claimant, true);
        }
        rules
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// An interface came, changed or went. Its facts follow its coming, and precede its going.
    pub fn handle_link(&mut self, name: InterfaceName, link: Option<Link>) {
        if !self.ports.contains_key(&name) {
            let Some(index) = self.policy.position(name).filter(|_| link.is_some()) else { return };
            self.add_port(name, self.entries[index].clone());
        }
        let Some(port) = self.ports.get_mut(&name) else { return };
        port.link = link;
        self.marked.entry(name).or_default();
        if port.link.is_none() && port.policy.name.exact().is_none() {
            self.set_configured(name, false);
            self.ports.remove(&name);
            self.external.retain(|&other| other != name);
            self.groups.values_mut().for_each(|group| group.members.retain(|&other| other != name));
        }
    }

    pub fn handle_fact(&mut self, fact: Fact, present: bool) {
        if fact.kind == FactKind::Routed
            && let Some(changed) = self.routed.adjust(fact.prefix, present)
        {
            for &name in &self.external {
                if self.ports[&name].policy.ignores_default_routes() {
                    self.marked.entry(name).or_default().push(changed);
                }
            }
        }
        let Some(ground) = Grounds::of(fact.kind) else { return };
        let counts = |port: &Port| port.claimant.is_some() || ground == Grounds::CONNECTED;
        if self.ports.get(&fact.interface).is_some_and(counts) {
            self.set_prefix(fact.interface, fact.prefix, ground, present);
        }
    }

    /// A peer's SPA was selected, or is selected no more.
    pub fn handle_spa(&mut self, learned: LearnedSpa, held: bool) {
        self.adjust_group(learned.spa.miig, learned.spa.key.prefix, held);
        self.adjust_set_c(learned, held);
    }

    /// Takes the outcome of an analysis under the same policy.
    pub fn handle_lists(&mut self, Lists { patches, states, customers, is_partial }: Lists) {
        let Some(set_c) = &mut self.set_c else { return };
        let mut moved = set_c.customers.replace_within(&customers.windows, &customers.addresses);
        if !is_partial && std::mem::take(&mut self.awaits_analysis) {
            moved = AddrSet::everything();
        }
        self.mark_external(&moved, |_| true);
        for (entries, patch) in patches {
            let changed = self.method_lists.apply(&entries, &patch);
            self.mark_external(&changed, |entry| entries.binary_search(&entry).is_ok());
        }
        for (entry, state) in states {
            if self.method_lists.states.insert(entry, state).unwrap_or_default() != state {
                self.mark_external(&AddrSet::everything(), |other| other == entry);
            }
        }
    }

    /// `is_concerned` is given the name or pattern of an entry.
    fn mark_external(&mut self, addresses: &AddrSet, is_concerned: impl Fn(InterfaceName) -> bool) {
        if addresses.is_empty() {
            return;
        }
        for &name in &self.external {
            if is_concerned(self.ports[&name].policy.name.text()) {
                self.marked.entry(name).or_default().extend(addresses.prefixes());
            }
        }
    }

    /// The prefixes whose SPA came, changed or went since the last call, each with its SPA now.
    pub fn drain_advertisements(&mut self) -> impl Iterator<Item = (IpNet, Option<Advertisement>)> {
        let Self { readvertise, origination, policy, .. } = self;
        std::mem::take(readvertise)
            .into_iter()
            .map(|prefix| (prefix, origination.advertisement(prefix, policy)))
    }

    /// The prefixes for which we originate an SPA, in no order.
    pub fn advertised(&self) -> impl ExactSizeIterator<Item = IpNet> {
        self.origination.prefixes()
    }

    pub fn clashes(&self) -> impl ExactSizeIterator<Item = Clash> {
        self.origination.clashes()
    }

    /// The tag of each multi-homing group that has a filtered interface, with how many it has.
    pub fn multi_homing_groups(&self) -> impl Iterator<Item = (Tag, usize)> {
        self.groups.iter().filter_map(|(&miig, group)| match miig {
            Miig::MultiHoming(tag) if !group.members.is_empty() => Some((tag, group.members.len())),
            _ => None,
        })
    }

    /// The filtered interfaces, each with its policy and, if it exists, its link.
    pub fn interfaces(
        &self,
    ) -> impl Iterator<Item = (InterfaceName, &InterfacePolicy, Option<&Link>)> {
        self.interfaces_after(None)
    }

    /// As [`interfaces`](Self::interfaces), but only those whose names come after `last`.
    pub fn interfaces_after(
        &self,
        last: Option<InterfaceName>,
    ) -> impl Iterator<Item = (InterfaceName, &InterfacePolicy, Option<&Link>)> {
        let ports =
            self.ports.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        ports.map(|(&name, port)| (name, &*port.policy, port.link.as_ref()))
    }

    /// The filtered interfaces towards other ASes, in no order.
    pub fn external_interfaces(&self) -> impl Iterator<Item = (InterfaceName, &InterfacePolicy)> {
        self.external.iter().map(|name| (*name, &*self.ports[name].policy))
    }

    /// The interface whose filter checks the packets that arrive on `name`.
    pub fn checked_as(&self, name: InterfaceName) -> InterfaceName {
        let has_alias = |link: &Link| link.details.aliases.iter().any(|alias| alias.name == name);
        let parent = self.interfaces().find(|(_, _, link)| link.is_some_and(has_alias));
        parent.map_or(name, |(parent, ..)| parent)
    }

    /// An edge interface that is a macvlan faces the same hosts as its parent, and so also permits
    /// what this interface does.
    pub(crate) fn parent(&self, name: InterfaceName) -> Option<InterfaceName> {
        let port = self.ports.get(&name).filter(|port| port.policy.external().is_none())?;
        port.link.as_ref()?.parent
    }

    /// Whether the kernel has enough routes for `urpf_ignore_default` to apply. This is known only
    /// if some interface has that setting.
    pub fn has_full_table(&self, afi: Afi) -> bool {
        self.routed.is_full_table(afi)
    }

    /// The policy of a filtered interface.
    pub fn policy_of(&self, name: InterfaceName) -> Option<&InterfacePolicy> {
        self.ports.get(&name).map(|port| &*port.policy)
    }

    /// The subnets and point-to-point peers of a filtered interface.
    pub fn subnets(&self, name: InterfaceName) -> impl Iterator<Item = IpNet> {
        self.ports.get(&name).into_iter().flat_map(Port::subnets)
    }

    /// Every filter, computed from nothing and with no delay.
    pub fn filters(&self) -> Filters {
        self.filters_without_set_c(&AddrSet::default())
    }

    /// As [`filters`](Self::filters), but Set C denies none of `exempt`.
    pub fn filters_without_set_c(&self, exempt: &AddrSet) -> Filters {
        let everything = AddrSet::everything();
        let filter = |(&name, port): (_, &Port)| {
            let settings = Settings {
                enforced: self.feed_state(name).is_some_and(|state| state != FeedState::Absent),
                ..port.settings()
            };
            let mut permitted = self.permitted(name, &everything);
            permitted.extend(self.denied_by_set_c_alone(name, exempt).spans());
            (name, Filter { settings, permitted })
        };
        let mut filters: Filters = self.ports.iter().map(filter).collect();
        for &name in self.ports.keys() {
            let parent = self.parent(name).and_then(|parent| filters.get(&parent)).cloned();
            if let (Some(parent), Some(child)) = (parent, filters.get_mut(&name)) {
                child.permitted.extend(parent.permitted.spans());
                child.settings.enforced &= parent.settings.enforced;
            }
        }
        filters
    }

    pub(crate) fn interface(&self, name: InterfaceName) -> Option<(&InterfacePolicy, Settings)> {
        self.ports.get(&name).map(|port| (&*port.policy, port.settings()))
    }

    /// The state of the feeds that an interface's list needs; `None` while it awaits its first analysis.
    pub(crate) fn feed_state(&self, name: InterfaceName) -> Option<FeedState> {
        let port = self.ports.get(&name)?;
        let Some(external) = port.policy.external() else { return Some(FeedState::Whole) };
        let list = self.method_list(port);
        let is_allowlist = external.method.uses_routes() && port.policy.list() == ListKind::Allow;
        if self.awaits_analysis {
            None
        } else if is_allowlist && list.is_none_or(|list| list.addresses.is_empty()) {
            Some(FeedState::Absent)
        } else {
            Some(
                self.method_lists.states.get(&port.policy.name.text()).copied().unwrap_or_default(),
            )
        }
    }

    fn method_list(&self, port: &Port) -> Option<&MethodList> {
        self.method_lists.get(port.policy.name.text())
    }

    /// What has been marked since the last call.
    pub(crate) fn take_marked(&mut self) -> Touched {
        let marked = std::mem::take(&mut self.marked).into_iter();
        let mut marked: Touched =
            marked.map(|(name, prefixes)| (name, prefixes.into_iter().collect())).collect();
        if !self.marked_in_set_c.is_empty() {
            let in_set_c: AddrSet = std::mem::take(&mut self.marked_in_set_c).into_iter().collect();
            for &name in &self.external {
                let own = marked.insert(name, in_set_c.clone()).unwrap_or_default();
                marked.entry(name).or_default().extend(own.spans());
            }
        }
        marked
    }

    /// The part of `windows` that an interface permits.
    pub(crate) fn permitted(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        self.permitted_with(self.set_c.as_ref(), name, windows)
    }

    /// The part of `windows` that an interface would permit if a customer announced it.
    pub(crate) fn denied_by_set_c_alone(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        self.permitted_with(None, name, windows).difference(&self.permitted(name, windows))
    }

    fn permitted_with(
        &self,
        set_c: Option<&SetC>,
        name: InterfaceName,
        windows: &AddrSet,
    ) -> AddrSet {
        let Some(port) = self.ports.get(&name) else { return windows.clone() };
        let mut permitted = match port.policy.list() {
            ListKind::Allow => covered(&port.prefixes, windows),
            ListKind::Block => windows.clone(),
        };
        if let Some(list) = self.method_list(port) {
            let listed = list.addresses.intersection(windows);
            match port.policy.list() {
                ListKind::Allow => permitted.extend(listed.spans()),
                ListKind::Block => permitted = permitted.difference(&listed),
            }
        }
        if let Some(group) = port::group(&port.policy).and_then(|miig| self.groups.get(&miig)) {
            permitted.extend(group.prefixes.within(windows).spans());
        }
        if let Some(set_c) = set_c.filter(|_| port.policy.external().is_some()) {
            permitted = permitted.difference(&set_c.within(windows));
        }
        if port.policy.ignores_default_routes() {
            permitted = permitted.intersection(&self.routed.within(windows));
        }
        permitted.remove_all(port.blocked(windows).spans());
        permitted.extend(port.trusted(windows).spans());
        permitted
    }

    /// The part of `windows` that a blocklist permits for something that was learned or configured,
    /// and not merely for want of a reason to block it.
    pub(crate) fn vouched(&self, name: InterfaceName, windows: &AddrSet) -> AddrSet {
        let (Some(port), Some(set_c)) = (self.ports.get(&name), &self.set_c) else {
            return AddrSet::default();
        };
        let mut reasons = port.trusted(windows);
        if port.policy.external().is_some_and(|external| external.method.uses_routes()) {
            // A blocklist that is computed from routes holds other networks' addresses, so being
            // outside `own_prefixes` does not justify a permit.
            if let Some(list) = self.method_list(port) {
                reasons.extend(list.spared.intersection(windows).spans());
            }
            reasons.extend(set_c.shared_sources(windows).spans());
        } else {
            reasons.extend(set_c.exempt(windows).spans());
        }
        if port.policy.ignores_default_routes() {
            // A route says nothing about our own addresses, which SPAs yet to come may block.
            let mut routed = self.routed.within(windows);
            routed.remove_all(self.policy.own_prefixes.iter().copied());
            reasons.extend(routed.spans());
        }
        self.permitted(name, &reasons)
    }

    fn add_port(&mut self, name: InterfaceName, policy: Arc<InterfacePolicy>) {
        if let Some(group) = port::group(&policy).and_then(|miig| self.groups.get_mut(&miig)) {
            group.members.push(name);
        }
        if policy.external().is_some() {
            self.external.push(name);
        }
        self.ports.insert(name, Port::new(name, policy, self.policy.router_id));
        self.marked.entry(name).or_default().extend(whole_space());
        self.set_configured(name, true);
    }

    fn set_configured(&mut self, name: InterfaceName, present: bool) {
        let policy = self.ports[&name].policy.clone();
        let sources = &policy.sources;
        for (prefixes, ground) in
            [(&sources.prefixes, Grounds::CONFIGURED), (&sources.shared_prefixes, Grounds::SHARED)]
        {
            prefixes.iter().for_each(|&prefix| self.set_prefix(name, prefix, ground, present));
        }
    }

    /// Edits Set A.
    fn set_prefix(&mut self, name: InterfaceName, prefix: IpNet, ground: Grounds, present: bool) {
        // A default route says nothing about who is behind an interface.
        if prefix.prefix_len() == 0 || is_ipv6_link_scope(prefix) {
            return;
        }
        let Some(port) = self.ports.get_mut(&name) else { return };
        let (old, new) = port.set(prefix, ground, present);
        self.marked.entry(name).or_default().push(prefix);
        if let Some(claimant) =
            port.claimant.clone().filter(|_| old.is_announced() != new.is_announced())
        {
            self.adjust_group(claimant.miig, prefix, present);
            self.claim(prefix, &claimant, present);
        }
    }

    fn claim(&mut self, prefix: IpNet, claimant: &Arc<Claimant>, held: bool) {
        let old = self.origination.advertisement(prefix, &self.policy);
        self.origination.claim(prefix, claimant, held);
        let new = self.origination.advertisement(prefix, &self.policy);
        if old != new {
            self.readvertise.push(prefix);
            for (advertisement, held) in [(new, true), (old, false)] {
                if let Some(own) = advertisement {
                    self.adjust_set_c(self.as_learned(&own), held);
                }
            }
        }
    }

    fn as_learned(&self, own: &Advertisement) -> LearnedSpa {
        let blockable = Community::passes(&own.communities, &self.policy.block_communities);
        LearnedSpa { spa: own.spa, blockable }
    }

    fn adjust_group(&mut self, miig: Miig, prefix: IpNet, held: bool) {
        if let Some(group) = self.groups.get_mut(&miig)
            && group.prefixes.adjust(prefix, held)
        {
            group
                .members
                .iter()
                .for_each(|&name| self.marked.entry(name).or_default().push(prefix));
        }
    }

    fn adjust_set_c(&mut self, learned: LearnedSpa, held: bool) {
        if self.set_c.as_mut().is_some_and(|set_c| set_c.adjust(learned, held)) {
            self.marked_in_set_c.push(learned.spa.key.prefix);
        }
    }
}
