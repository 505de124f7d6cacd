//! The chains and sets that make one interface's filter.

use savnet_codec::Afi;
use savnet_rules::{
    Action, AddrSet, Filter, InterfaceName, ListKind, Sample, Settings, Span, Urpf,
};

use super::lists::Content;
use super::names::{self, Names, Object};
use super::parts::{ListSet, Part, Parts, QUICK_LENGTH};
use super::program::Program;
use super::rule::{Field, Rule, Verdict};
use super::staging::Staging;
use crate::reverse_path;

/// What a reverse-path lookup gives instead of a link's index if it finds no route.
const NO_ROUTE: [u8; 4] = [0; 4];

/// One family's share of a filter.
#[derive(Debug, Default)]
struct Family {
    list: Parts,
    /// The set of sources that need no reverse path, if there is a reverse-path check.
    urpf_exempt: Option<String>,
}

#[derive(Debug)]
pub(super) struct Layout {
    interface: InterfaceName,
    names: Names,
    settings: Settings,
    families: [Family; 2],
}

impl Layout {
    pub(super) fn new(interface: InterfaceName, settings: &Settings) -> Self {
        Self {
            interface,
            names: Names::of(interface),
            settings: settings.clone(),
            families: Default::default(),
        }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(super) fn update(&mut self, filter: &Filter, touched: &AddrSet, staging: &mut Staging<'_>) {
        let old = std::mem::replace(&mut self.settings, filter.settings.clone());
        for afi in Afi::ALL {
            let family = &mut self.families[afi as usize];
            if old.list != filter.settings.list {
                family.list = Parts::default();
            }
            family.list.update(afi, &self.names, filter, touched, staging);

            let exempt = &filter.settings.urpf_exempt;
            if filter.settings.urpf == Urpf::None {
                family.urpf_exempt = None;
            } else if family.urpf_exempt.is_none() || *exempt != old.urpf_exempt {
                let spans = Content::Ranges(exempt.within(Span::all(afi)).collect());
                family.urpf_exempt = Some(staging.set(&self.names, "exempt", afi, spans));
            }
        }
    }

    pub(super) fn program(&self) -> Program {
        let mut program = Program::default();
        program.chains.insert(self.names.deny_chain(), self.deny_rules());
        for (afi, family) in Afi::ALL.into_iter().zip(&self.families) {
            self.add_family(afi, family, &mut program);
        }
        program.add_objects(self.interface, Object::COUNTERS);
        program
    }

    fn add_family(&self, afi: Afi, family: &Family, program: &mut Program) {
        let mut check = self.check_prelude(afi, family);
        let mut permitted = Verdict::Accept;
        if self.enforced_urpf(afi) < self.settings.urpf {
            // This check comes after the list, so that no packet is counted as denied twice.
            let chain = self.names.observe_chain(afi);
            program.chains.insert(chain.clone(), self.observe_rules(afi, family));
            permitted = Verdict::Goto(chain);
        }

        let Parts { parts, index, quick_index } = &family.list;
        for part in parts {
            let rules = self.list_rules(afi, part, permitted.clone());
            if index.is_some() {
                program.chains.insert(part.chain.clone(), rules);
            } else {
                check.extend(rules);
            }
            program.sets.extend(part.sets().map(|set| set.name.clone()));
        }
        if let Some(quick_index) = quick_index {
            check.push(Rule::source_block(afi, QUICK_LENGTH).dispatch(quick_index));
        }
        if let Some(index) = index {
            check.push(Rule::source(afi).dispatch(index));
        }

        program.chains.insert(self.names.check_chain(afi), check);
        program
            .sets
            .extend([index, quick_index, &family.urpf_exempt].into_iter().flatten().cloned());
    }

    fn list_rules(&self, afi: Afi, part: &Part, permitted: Verdict) -> Vec<Rule> {
        let (listed, unlisted) = match self.settings.list {
            ListKind::Allow => (permitted, self.deny()),
            ListKind::Block => (self.deny(), permitted),
        };
        let lookup = |set: &ListSet| {
            let source = match set.block_length {
                Some(length) => Rule::source_block(afi, length),
                None => Rule::source(afi),
            };
            source.found_in(&set.name).then(listed.clone())
        };
        part.sets().map(lookup).chain([Rule::default().then(unlisted)]).collect()
    }

    fn deny(&self) -> Verdict {
        Verdict::Goto(self.names.deny_chain())
    }

    /// The rules of a check chain that come before the list.
    fn check_prelude(&self, afi: Afi, family: &Family) -> Vec<Rule> {
        let mut rules = Vec::new();
        // Under br_netfilter, frames that a bridge only passes along come here too.
        if !self.settings.bridge_addresses.is_empty() {
            let mut for_others = Rule::default().load(Field::EthernetDestination);
            for address in &self.settings.bridge_addresses {
                for_others = for_others.differs(address);
            }
            rules.push(for_others.then(Verdict::Accept));
        }
        rules.push(Rule::default().count(&self.names.object(Object::Checked(afi))));
        let urpf = self.enforced_urpf(afi);
        if urpf != Urpf::None
            && let Some(exempt) = &family.urpf_exempt
        {
            let mut without_path = Rule::source(afi).missing_from(exempt);
            for lookup in self.lookups(afi, urpf) {
                without_path = without_path.load(lookup).equals(&NO_ROUTE);
            }
            rules.push(without_path.then(self.deny()));
        }
        rules
    }

    fn enforced_urpf(&self, afi: Afi) -> Urpf {
        reverse_path::enforced(&self.settings, reverse_path::nftables_limit(&self.settings, afi))
    }

    /// The route lookups of a reverse-path check. A packet passes if any of them finds a route.
    /// `rp_filter` looks either with the mark or without it, as `src_valid_mark` says.
    fn lookups(&self, afi: Afi, urpf: Urpf) -> impl Iterator<Item = Field> + use<> {
        let strict = urpf == Urpf::Strict;
        let without_mark = Field::ReversePath { strict, by_mark: false };
        let with_mark = Field::ReversePath { strict, by_mark: true };
        let routes_by_mark = self.settings.link.routing[afi as usize].by_mark;
        [without_mark].into_iter().chain(routes_by_mark.then_some(with_mark))
    }

    fn observe_rules(&self, afi: Afi, family: &Family) -> Vec<Rule> {
        let mut rules = Vec::new();
        if let Some(exempt) = &family.urpf_exempt {
            rules.push(Rule::source(afi).found_in(exempt).then(Verdict::Accept));
        }
        for lookup in self.lookups(afi, self.settings.urpf) {
            rules.push(Rule::only(afi).load(lookup).differs(&NO_ROUTE).then(Verdict::Accept));
        }
        rules.extend(self.denial_rules());
        rules
    }

    /// The exemptions are looked at only here, so a permitted packet pays nothing for them.
    fn denial_rules(&self) -> Vec<Rule> {
        let mut rules = vec![Rule::default().then(Verdict::Jump(names::LINK_SCOPE_CHAIN.into()))];
        let Settings { follows_name, device, link, .. } = &self.settings;
        let is_one_link = link.aliases.is_empty() && link.bridge.is_none();
        if is_one_link
            && !follows_name
            && let Some(device) = device
        {
            // A later link with this name may be another subscriber's.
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
