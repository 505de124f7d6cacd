//! What the data plane holds and has counted, as parts of the reports.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use savnet_codec::Afi;
use savnet_engine::report::{DataplaneStatus, Status};
use savnet_engine::{family_name, few};
use savnet_rules::{
    Action, Counters, Dataplane, DataplaneError, Filter, InterfaceName, Sample, Settings,
    Shortfall, Urpf, UrpfLimit,
};

use crate::report::{DeniedSource, Drops, InterfaceDrops};

const TOP_SOURCES: usize = 10;

#[derive(Debug, Clone, Copy)]
pub(super) struct FilterState {
    pub(super) name: InterfaceName,
    /// The index of its link, unless the link's counters also count other interfaces' packets.
    pub(super) comparable_link: Option<u32>,
    action: Action,
    enforced: bool,
    ranges: usize,
    urpf: Urpf,
    /// By AFI.
    urpf_limits: [Option<UrpfLimit>; 2],
}

impl FilterState {
    pub(super) fn new(name: InterfaceName, filter: &Filter, dataplane: &dyn Dataplane) -> Self {
        let Settings { device, link, enforced, urpf, .. } = &filter.settings;
        let device = device.filter(|it| !it.shared || !link.aliases.is_empty());
        Self {
            name,
            comparable_link: device.map(|device| device.index),
            action: filter.settings.effective_action(),
            enforced: *enforced,
            ranges: Afi::ALL.into_iter().map(|afi| filter.range_count(afi)).sum(),
            urpf: *urpf,
            urpf_limits: Afi::ALL.map(|afi| dataplane.urpf_limit(&filter.settings, afi)),
        }
    }
}

/// The installer's share of the status.
#[derive(Debug)]
pub(super) struct State {
    status: DataplaneStatus,
    /// In the order of their names.
    filters: Vec<FilterState>,
    counters: Result<Counters, DataplaneError>,
    problems: Remarks,
    warnings: Remarks,
}

/// Each sentence once, as its words before and after the interfaces that it is true of.
#[derive(Debug, Default)]
struct Remarks(BTreeMap<(String, String), Vec<String>>);

impl Remarks {
    fn add(&mut self, before: impl Into<String>, name: InterfaceName, after: impl Into<String>) {
        self.0.entry((before.into(), after.into())).or_default().push(name.to_string());
    }

    fn sentences(self) -> impl Iterator<Item = String> {
        let sentence = |((before, after), names): (_, Vec<_>)| {
            format!("{before} {}{after}", few(&names, ", "))
        };
        self.0.into_iter().map(sentence)
    }
}

impl State {
    /// It has no counts yet.
    pub(super) fn new(status: DataplaneStatus, mut filters: Vec<FilterState>) -> Self {
        for filter in &mut filters {
            filter.enforced &= !status.flushed;
        }
        let (problems, warnings) = Default::default();
        Self { status, filters, counters: Ok(Counters::new()), problems, warnings }
    }

    pub(super) fn filters(&self) -> impl Iterator<Item = &FilterState> {
        self.filters.iter()
    }

    fn filter(&mut self, name: InterfaceName) -> Option<&mut FilterState> {
        let index = self.filters.binary_search_by_key(&name, |filter| filter.name).ok()?;
        self.filters.get_mut(index)
    }

    pub(super) fn note_shortfalls(&mut self, shortfalls: Vec<Shortfall>) {
        for shortfall in shortfalls {
            match shortfall {
                Shortfall::Unchecked(name, cause) => {
                    self.problems.add("packets pass unchecked on", name, format!(": {cause}"));
                    self.filter(name).into_iter().for_each(|filter| filter.enforced = false);
                }
                Shortfall::Preceded(name) => {
                    let risk =
                        ", and what it takes away is not checked; give it a priority above 1";
                    self.problems.add("another tc filter comes before ours on", name, risk);
                }
                Shortfall::NotInDriver(name, cause) => {
                    self.warnings.add("tc is used instead of XDP on", name, format!(": {cause}"));
                }
                other => {
                    unreachable!("the data planes are built with the daemon, yet say {other:?}")
                }
            }
        }
        for &FilterState { name, urpf, urpf_limits, .. } in &self.filters {
            for afi in Afi::ALL {
                let Some(limit) = urpf_limits[afi as usize] else { continue };
                let check = format!("the {urpf} reverse-path check for {} on", family_name(afi));
                self.warnings.add(check, name, format!(" {}", limit.words));
            }
        }
    }

    /// The packets of `bypassed` do not reach their filters.
    pub(super) fn note_counters(
        &mut self,
        counters: Result<Counters, DataplaneError>,
        bypassed: impl Iterator<Item = InterfaceName>,
    ) {
        self.counters = counters;
        let causes = ", but next to none are checked: a flowtable, another program on the link or \
            a macvlan in another namespace takes them first, or they are not IP";
        bypassed.for_each(|name| self.warnings.add("packets arrive on", name, causes));
    }

    pub(super) fn add_to(mut self, status: &mut Status) {
        status.problems.extend(self.counters.as_ref().err().map(ToString::to_string));
        let counters = self.counters.as_mut().map(std::mem::take).unwrap_or_default();
        for interface in &mut status.interfaces {
            let Ok(name) = interface.name.parse::<InterfaceName>() else { continue };
            if let Some(filter) = self.filter(name) {
                interface.enforced = filter.enforced;
                interface.ranges = filter.ranges;
            }
            if let Some(tallies) = counters.get(&name) {
                [interface.ipv4, interface.ipv6] = tallies.map(Into::into);
            }
        }
        status.problems.extend(self.status.error.clone());
        status.problems.extend(self.problems.sentences());
        status.warnings.extend(self.warnings.sentences());
        if self.status.flushed {
            status.problems.push("the rules were flushed; `savnet reload` puts them back".into());
        }
        status.dataplane = self.status;
    }
}

pub(super) fn drops(state: &State, counters: &Counters, mut samples: Vec<Sample>) -> Drops {
    samples.sort_unstable_by_key(|sample| (sample.interface, Reverse(sample.count), sample.source));
    let drops = |FilterState { name, action, .. }: &FilterState| {
        let [ipv4, ipv6] = counters.get(name).copied().unwrap_or_default().map(Into::into);
        let own = samples[samples.partition_point(|sample| sample.interface < *name)..].iter();
        let top = own.take_while(|sample| sample.interface == *name).take(TOP_SOURCES);
        let top_sources = top
            .map(|sample| DeniedSource { address: sample.source, samples: sample.count })
            .collect();
        InterfaceDrops {
            name: name.to_string(),
            action: action.to_string(),
            ipv4,
            ipv6,
            top_sources,
        }
    };
    Drops { interfaces: state.filters().map(drops).collect() }
}
