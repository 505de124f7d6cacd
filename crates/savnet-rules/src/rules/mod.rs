//! What each interface should permit, given the inputs as they are now.
//!
//! This file takes in the changes. Each change marks the addresses that it covers, on the interfaces
//! that it concerns. Only those addresses are then evaluated again, by [`verdicts`].

mod explain;
mod interface;
mod origination;
mod routed;
mod set_c;
mod spa;
mod verdicts;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Afi, Miig, Tag};

use self::interface::{Interface, Reasons};
pub use self::origination::Clash;
use self::origination::{Origination, Owner, is_ipv6_link_scope};
use self::routed::Routed;
use self::set_c::SetC;
pub use self::spa::{Advertisement, LearnedSpa};
use crate::addresses::{PrefixCounts, default_routes};
use crate::count::Step;
use crate::inter_domain::MethodLists;
use crate::{
    AddrSet, Fact, FactKind, InterfaceName, InterfacePolicy, Link, Lists, Policy, Settings, Touched,
};

/// A MIIG that one of our interfaces is in.
#[derive(Debug, Default)]
struct Group {
    set_b: PrefixCounts,
    members: Vec<InterfaceName>,
}

/// The rules of one router under one policy. A new policy takes a new value.
///
/// Report each change with the `handle_` methods. Then pass the rules to
/// [`Safety::step`](crate::Safety::step), and send what
/// [`drain_advertisements`](Self::drain_advertisements) yields.
#[derive(Debug)]
pub struct Rules {
    policy: Policy,
    /// `policy.interfaces`, in a form that all interfaces of one pattern can share.
    entries: Vec<Arc<InterfacePolicy>>,
    interfaces: BTreeMap<InterfaceName, Interface>,
    /// The names of the external ones among `interfaces`.
    external: Vec<InterfaceName>,
    /// The prefixes of any other group are not kept.
    groups: HashMap<Miig, Group>,
    /// `None` if the policy has no external interface.
    set_c: Option<SetC>,
    /// The kernel's routes other than default routes, if some interface ignores default routes.
    routed: Routed,
    method_lists: MethodLists,
    /// Whether the policy needs an analysis, and none has been complete yet.
    awaits_analysis: bool,
    origination: Origination,
    /// The prefixes whose SPA has changed since the advertisements were last drained.
    readvertise: Vec<IpNet>,
    /// For each interface that has changed, the prefixes whose verdict may have changed.
    marked: BTreeMap<InterfaceName, Vec<IpNet>>,
    /// The prefixes that count as marked on every external interface.
    marked_in_set_c: Vec<IpNet>,
}

impl Rules {
    pub fn new(policy: Policy) -> Self {
        let miigs = policy.interfaces.iter().filter_map(InterfacePolicy::group);
        let has_border = policy.externals().next().is_some();
        let mut rules = Self {
            entries: policy.interfaces.iter().cloned().map(Arc::new).collect(),
            interfaces: BTreeMap::new(),
            external: Vec::new(),
            groups: miigs.map(|miig| (miig, Group::default())).collect(),
            set_c: has_border.then(|| SetC::new(&policy.own_prefixes)),
            routed: Routed::default(),
            method_lists: MethodLists::default(),
            awaits_analysis: policy.needs_analysis(),
            origination: Origination::new(&policy),
            readvertise: Vec::new(),
            marked: BTreeMap::new(),
            marked_in_set_c: Vec::new(),
            policy,
        };

        // The configured prefixes of a named interface apply even while its link is absent.
        for entry in rules.entries.clone() {
            if let Some(name) = entry.name.exact() {
                rules.add_interface(name, entry);
            }
        }

        let local = rules.policy.local.clone();
        let owner = Owner { interface: None, miig: Miig::Unknown, communities: local.communities };
        let owner = Arc::new(owner);
        for prefix in local.prefixes.into_iter().chain(local.shared_prefixes) {
            rules.adjust_own_spa(prefix, &owner, Step::Add);
        }
        rules
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// A link has appeared or changed, or with `None` has gone. Report its facts after it has
    /// appeared, and withdraw them before it goes.
    pub fn handle_link(&mut self, name: InterfaceName, link: Option<Link>) {
        if link.is_some()
            && !self.interfaces.contains_key(&name)
            && let Some(position) = self.policy.position(name)
        {
            self.add_interface(name, self.entries[position].clone());
        }
        let Some(interface) = self.interfaces.get_mut(&name) else { return };
        interface.link = link;
        // The settings may have changed, even if no verdict has.
        self.marked.entry(name).or_default();

        let is_from_pattern = interface.policy.name.exact().is_none();
        if is_from_pattern && interface.link.is_none() {
            self.remove_interface(name);
        }
    }

    /// The kernel has gained a route or subnet if `present` is true, and has lost it otherwise.
    pub fn handle_fact(&mut self, fact: Fact, present: bool) {
        let step = Step::of(present);
        if fact.kind == FactKind::Routed {
            self.adjust_routed(fact.prefix, step);
        }
        let Some(reason) = Reasons::of(fact.kind) else { return };
        let Some(interface) = self.interfaces.get(&fact.interface) else { return };
        // An external interface takes only its own subnets from the kernel.
        if interface.is_edge() || reason == Reasons::CONNECTED {
            self.adjust_set_a(fact.interface, fact.prefix, reason, step);
        }
    }

    /// A peer's SPA has been selected if `held` is true, and is no longer selected otherwise.
    pub fn handle_spa(&mut self, learned: LearnedSpa, held: bool) {
        let step = Step::of(held);
        self.adjust_set_b(learned.spa.miig, learned.spa.key.prefix, step);
        self.adjust_set_c(learned, step);
    }

    /// Takes the outcome of an analysis under the same policy.
    pub fn handle_lists(&mut self, lists: Lists) {
        let Lists { patches, states, customers, is_partial } = lists;
        let Some(set_c) = &mut self.set_c else { return };

        let mut changed = set_c.customers.replace_within(&customers.windows, &customers.addresses);
        if self.awaits_analysis && !is_partial {
            self.awaits_analysis = false;
            changed = AddrSet::everything();
        }
        self.mark_external(&changed, |_| true);

        for (entries, patch) in patches {
            let changed = self.method_lists.apply(&entries, &patch);
            self.mark_external(&changed, |entry| entries.binary_search(&entry).is_ok());
        }
        for (entry, state) in states {
            let earlier = self.method_lists.states.insert(entry, state).unwrap_or_default();
            if state != earlier {
                self.mark_external(&AddrSet::everything(), |other| other == entry);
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
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        let rest = self.interfaces.range((start, Bound::Unbounded));
        rest.map(|(&name, interface)| (name, &*interface.policy, interface.link.as_ref()))
    }

    /// The filtered interfaces towards other ASes, in no order.
    pub fn external_interfaces(&self) -> impl Iterator<Item = (InterfaceName, &InterfacePolicy)> {
        self.external.iter().map(|name| (*name, &*self.interfaces[name].policy))
    }

    /// The interface whose filter checks the packets that arrive on `name`.
    pub fn checked_as(&self, name: InterfaceName) -> InterfaceName {
        let has_alias = |link: &Link| link.details.aliases.iter().any(|alias| alias.name == name);
        let parent = self.interfaces().find(|(_, _, link)| link.is_some_and(has_alias));
        parent.map_or(name, |(parent, ..)| parent)
    }

    /// The parent of an edge interface that is a macvlan. The macvlan faces the same hosts, so it
    /// also permits what the parent does.
    pub(crate) fn parent(&self, name: InterfaceName) -> Option<InterfaceName> {
        let edge = self.interfaces.get(&name).filter(|interface| interface.is_edge())?;
        edge.link.as_ref()?.parent
    }

    /// Whether the kernel has enough routes for `urpf_ignore_default` to apply. This is known only
    /// if some interface has that setting.
    pub fn has_full_table(&self, afi: Afi) -> bool {
        self.routed.is_full_table(afi)
    }

    /// The policy of a filtered interface.
    pub fn policy_of(&self, name: InterfaceName) -> Option<&InterfacePolicy> {
        self.interfaces.get(&name).map(|interface| &*interface.policy)
    }

    /// The subnets and point-to-point peers of a filtered interface.
    pub fn subnets(&self, name: InterfaceName) -> impl Iterator<Item = IpNet> {
        self.interfaces.get(&name).into_iter().flat_map(Interface::subnets)
    }

    pub(crate) fn interface(&self, name: InterfaceName) -> Option<(&InterfacePolicy, Settings)> {
        self.interfaces.get(&name).map(|interface| (&*interface.policy, interface.settings()))
    }

    /// The interfaces that have changed since the last call, each with its marked addresses.
    pub(crate) fn take_marked(&mut self) -> Touched {
        let by_interface = std::mem::take(&mut self.marked).into_iter();
        let mut marked: Touched =
            by_interface.map(|(name, prefixes)| (name, AddrSet::from_iter(prefixes))).collect();

        if !self.marked_in_set_c.is_empty() {
            let in_set_c = AddrSet::from_iter(std::mem::take(&mut self.marked_in_set_c));
            for &name in &self.external {
                let mut addresses = in_set_c.clone();
                if let Some(own) = marked.get(&name) {
                    addresses.extend(own.spans());
                }
                marked.insert(name, addresses);
            }
        }
        marked
    }

    /// Marks addresses on external interfaces. `is_concerned` is given the name or pattern of each.
    fn mark_external(&mut self, addresses: &AddrSet, is_concerned: impl Fn(InterfaceName) -> bool) {
        if addresses.is_empty() {
            return;
        }
        for &name in &self.external {
            if is_concerned(self.interfaces[&name].policy.name.text()) {
                self.marked.entry(name).or_default().extend(addresses.prefixes());
            }
        }
    }

    fn add_interface(&mut self, name: InterfaceName, policy: Arc<InterfacePolicy>) {
        if let Some(group) = policy.group().and_then(|miig| self.groups.get_mut(&miig)) {
            group.members.push(name);
        }
        if policy.external().is_some() {
            self.external.push(name);
        }
        self.interfaces.insert(name, Interface::new(name, policy, self.policy.router_id));
        self.marked.entry(name).or_default().extend(default_routes());
        self.adjust_configured_prefixes(name, Step::Add);
    }

    fn remove_interface(&mut self, name: InterfaceName) {
        self.adjust_configured_prefixes(name, Step::Remove);
        self.interfaces.remove(&name);
        self.external.retain(|&other| other != name);
        for group in self.groups.values_mut() {
            group.members.retain(|&other| other != name);
        }
    }

    fn adjust_configured_prefixes(&mut self, name: InterfaceName, step: Step) {
        let policy = self.interfaces[&name].policy.clone();
        for &prefix in &policy.sources.prefixes {
            self.adjust_set_a(name, prefix, Reasons::CONFIGURED, step);
        }
        for &prefix in &policy.sources.shared_prefixes {
            self.adjust_set_a(name, prefix, Reasons::SHARED, step);
        }
    }

    fn adjust_set_a(&mut self, name: InterfaceName, prefix: IpNet, reason: Reasons, step: Step) {
        // A default route says nothing about who is behind an interface.
        if prefix.prefix_len() == 0 || is_ipv6_link_scope(prefix) {
            return;
        }
        let Some(interface) = self.interfaces.get_mut(&name) else { return };
        let advertising_changed = interface.adjust_set_a(prefix, reason, step);
        self.marked.entry(name).or_default().push(prefix);
        if advertising_changed && let Some(owner) = interface.owner.clone() {
            self.adjust_set_b(owner.miig, prefix, step);
            self.adjust_own_spa(prefix, &owner, step);
        }
    }

    fn adjust_set_b(&mut self, miig: Miig, prefix: IpNet, step: Step) {
        let Some(group) = self.groups.get_mut(&miig) else { return };
        let came_or_went = group.set_b.adjust(prefix, step);
        if came_or_went {
            for &name in &group.members {
                self.marked.entry(name).or_default().push(prefix);
            }
        }
    }

    fn adjust_set_c(&mut self, learned: LearnedSpa, step: Step) {
        let Some(set_c) = &mut self.set_c else { return };
        let may_have_changed = set_c.adjust(learned, step);
        if may_have_changed {
            self.marked_in_set_c.push(learned.spa.key.prefix);
        }
    }

    /// Adds or removes one owner of a prefix, and passes any change of the prefix's SPA to Set C.
    fn adjust_own_spa(&mut self, prefix: IpNet, owner: &Arc<Owner>, step: Step) {
        let old = self.origination.advertisement(prefix, &self.policy);
        self.origination.adjust(prefix, owner, step);
        let new = self.origination.advertisement(prefix, &self.policy);
        if old == new {
            return;
        }
        self.readvertise.push(prefix);
        // The new SPA comes first, so that a prefix which stays in Set C never seems to leave it.
        if let Some(new) = new {
            self.adjust_set_c(new.as_learned(&self.policy.block_communities), Step::Add);
        }
        if let Some(old) = old {
            self.adjust_set_c(old.as_learned(&self.policy.block_communities), Step::Remove);
        }
    }

    fn adjust_routed(&mut self, prefix: IpNet, step: Step) {
        let Some(changed) = self.routed.adjust(prefix, step) else { return };
        for &name in &self.external {
            if self.interfaces[&name].policy.ignores_default_routes() {
                self.marked.entry(name).or_default().push(changed);
            }
        }
    }
}
