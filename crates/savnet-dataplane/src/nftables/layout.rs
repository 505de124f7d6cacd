//! The chains and sets that make one interface's filter.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::Afi;
use savnet_rules::{
    Action, AddrSet, Filter, InterfaceName, ListKind, Sample, Settings, Span, Urpf,
};

use super::lists::Content;
use super::names::{self, Names, Object};
use super::parts::{ListSet, Part, Parts, QUICK_LENGTH};
use super::rule::{Field, Rule, Verdict};
use super::staging::Staging;
use super::uapi::object;
use crate::reverse_path;

/// What must be in the table, by name.
#[derive(Debug, Default)]
pub(super) struct Program {
    pub(super) chains: BTreeMap<String, Vec<Rule>>,
    pub(super) sets: BTreeSet<String>,
    /// Counters and limits, each with the number of its type.
    pub(super) objects: BTreeSet<(String, u32)>,
}

impl Program {
    /// Removes the names that `other` has too.
    pub(super) fn subtract(&mut self, other: &Self) {
        other.chains.keys().for_each(|name| _ = self.chains.remove(name));
        other.sets.iter().for_each(|name| _ = self.sets.remove(name));
        other.objects.iter().for_each(|object| _ = self.objects.remove(object));
    }

    pub(super) fn add_objects(
        &mut self,
        interface: InterfaceName,
        objects: impl IntoIterator<Item = Object>,
    ) {
        let names = Names::of(interface);
        for object in objects {
            let kind = if object.is_counter() { object::COUNTER } else { object::LIMIT };
            self.objects.insert((names.object(object), kind));
        }
    }
}

/// One family's share of a filter.
#[derive(Debug, Default)]
struct Half {
    list: Parts,
    urpf_exempt: Option<String>,
}

#[derive(Debug)]
pub(super) struct Layout {
    interface: InterfaceName,
    names: Names,
    settings: Settings,
    halves: [Half; 2],
}

impl Layout {
    pub(super) fn new(interface: InterfaceName, settings: &Settings) -> Self {
        Self {
            interface,
            names: Names::of(interface),
            settings: settings.clone(),
            halves: Default::default(),
        }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(super) fn update(&mut self, filter: &Filter, touched: &AddrSet, staging: &mut Staging<'_>) {
        let old = std::mem::replace(&mut self.settings, filter.settings.clone());
        for afi in Afi::ALL {
            let half = &mut self.halves[afi as usize];
            if old.list != filter.settings.list {
                half.list = Parts::default();
            }
            half.list.update(afi, &self.names, filter, touched, staging);

            let exempt = &filter.settings.urpf_exempt;
            if filter.settings.urpf == Urpf::None {
                half.urpf_exempt = None;
            } else if half.urpf_exempt.is_none() || *exempt != old.urpf_exempt {
                let spans = Content::Ranges(exempt.within(Span::all(afi)).collect());
                half.urpf_exempt = Some(staging.set(&self.names, "exempt", afi, spans));
            }
        }
    }

    pub(super) fn program(&self) -> Program {
        let mut program = Program::default();
        program.chains.insert(self.names.deny_chain(), self.deny_rules());
        for (afi, half) in Afi::ALL.into_iter().zip(&self.halves) {
            let mut check = self.check_prelude(afi, half);
            let mut permitted = Verdict::Accept;
            if self.enforced_urpf(afi) < self.settings.urpf {
                // After the list, so that no packet is counted as denied twice.
                let chain = self.names.observe_chain(afi);
                program.chains.insert(chain.clone(), self.observe_rules(afi, half));
                permitted = Verdict::Goto(chain);
            }
            let Parts { parts, index, quick_index } = &half.list;
            for part in parts {
                let rules = self.list_rules(afi, part, permitted.clone());
                match index {
                    Some(_) => _ = program.chains.insert(part.chain.clone(), rules),
                    None => check.extend(rules),
                }
                program.sets.extend(part.sets().map(|set| set.name.clone()));
            }
            let quick = |index: &String| Rule::source_block(afi, QUICK_LENGTH).dispatch(index);
            check.extend(quick_index.iter().map(quick));
            check.extend(index.iter().map(|index| Rule::source(afi).dispatch(index)));
            program.chains.insert(self.names.check_chain(afi), check);
            program
                .sets
                .extend([index, quick_index, &half.urpf_exempt].into_iter().flatten().cloned());
        }
        program.add_objects(self.interface, Object::COUNTERS);
        program
    }

    fn list_rules(&self, afi: Afi, part: &Part, permitted: Verdict) -> Vec<Rule> {
        let (listed, unlisted) = match self.settings.list {
            ListKind::Allow => (permitted, self.deny()),
            ListKind::Block => (self.deny(), permitted),
        };
        let lookup = |set: &ListSet| {
            let source =
                set.block_length.map_or(Rule::source(afi), |it| Rule::source_block(afi, it));
            source.lookup(&set.name, true).then(listed.clone())
        };
        part.sets().map(lookup).chain([Rule::default().then(unlisted)]).collect()
    }

    fn deny(&self) -> Verdict {
        Verdict::Goto(self.names.deny_chain())
    }

    fn check_prelude(&self, afi: Afi, half: &Half) -> Vec<Rule> {
        let mut rules = Vec::new();
        // Under br_netfilter, frames that a bridge only passes along come here too.
        if !self.settings.bridge_addresses.is_empty() {
            let destination = Rule::default().load(Field::EthernetDestination);
            let for_others = self
                .settings
                .bridge_addresses
                .iter()
                .fold(destination, |rule, mac| rule.differs(mac));
            rules.push(for_others.then(Verdict::Accept));
        }
        rules.push(Rule::default().count(&self.names.object(Object::Checked(afi))));
        let urpf = self.enforced_urpf(afi);
        if let Some(exempt) = half.urpf_exempt.as_ref().filter(|_| urpf != Urpf::None) {
            let checked = Rule::source(afi).lookup(exempt, false);
            let lacks_path = self
                .lookups(afi, urpf)
                .fold(checked, |rule, lookup| rule.load(lookup).equals(&[0; 4]));
            rules.push(lacks_path.then(self.deny()));
        }
        rules
    }

    fn enforced_urpf(&self, afi: Afi) -> Urpf {
        reverse_path::enforced(&self.settings, reverse_path::nftables_limit(&self.settings, afi))
    }

    /// A packet passes if any of these finds a route. `rp_filter` makes only one of the two, as
    /// `src_valid_mark` says.
    fn lookups(&self, afi: Afi, urpf: Urpf) -> impl Iterator<Item = Field> + use<> {
        let with_mark = self.settings.link.routing[afi as usize].by_mark.then_some(true);
        let strict = urpf == Urpf::Strict;
        [false]
            .into_iter()
            .chain(with_mark)
            .map(move |by_mark| Field::ReversePath { strict, by_mark })
    }

    fn observe_rules(&self, afi: Afi, half: &Half) -> Vec<Rule> {
        let exempt = half.urpf_exempt.iter().map(|set| Rule::source(afi).lookup(set, true));
        let lookups = self.lookups(afi, self.settings.urpf);
        let has_path = lookups.map(|lookup| Rule::only(afi).load(lookup).differs(&[0; 4]));
        let passing = exempt.chain(has_path).map(|rule| rule.then(Verdict::Accept));
        passing.chain(self.denial_rules()).collect()
    }

    /// The exemptions are looked at only here, so a permitted packet pays nothing for them.
    fn denial_rules(&self) -> Vec<Rule> {
        let mut rules = vec![Rule::default().then(Verdict::Jump(names::LINK_SCOPE_CHAIN.into()))];
        let Settings { follows_name, device, link, .. } = &self.settings;
        let is_one_link = link.aliases.is_empty() && link.bridge.is_none();
        if let Some(device) = device.filter(|_| is_one_link && !follows_name) {
            let other =
                Rule::default().load(Field::InterfaceIndex).differs(&device.index.to_ne_bytes());
            rules.push(other.then(Verdict::Accept));
        }
        rules.extend(self.count(Object::Denied));
        rules.extend(Afi::ALL.map(|afi| {
            Rule::only(afi).limit(Sample::RATE, Sample::BURST).sample(afi, &names::samples(afi))
        }));
        rules
    }

    fn count(&self, counter: fn(Afi) -> Object) -> [Rule; 2] {
        Afi::ALL.map(|afi| Rule::only(afi).count(&self.names.object(counter(afi))))
    }

    fn deny_rules(&self) -> Vec<Rule> {
        let mut rules = self.denial_rules();
        let action = self.settings.effective_action();
        if let Action::RateLimit(rate) = action {
            rules.push(Rule::default().limit(rate.get(), rate.get()).then(Verdict::Accept));
        }
        if action != Action::Count {
            rules.extend(self.count(Object::Dropped));
            rules.push(Rule::default().then(Verdict::Drop));
        }
        rules
    }
}
