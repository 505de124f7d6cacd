//! What the installer says of the data plane, as parts of the reports.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::Afi;
use savnet_engine::report::{Lists, Status};
use savnet_engine::{family_name, few};
use savnet_rules::{Filters, InterfaceName, Shortfall};

use crate::backend::ORPHANED_RULES;
use crate::installer::protocol::{self, FilterSummary, State};
use crate::report::{DeniedSource, Drops, InterfaceDrops};

const TOP_SOURCES: usize = 10;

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

/// Where the filters do less than they were asked to.
#[derive(Debug, Default)]
struct Findings {
    problems: Remarks,
    warnings: Remarks,
    unchecked: BTreeSet<InterfaceName>,
}

impl Findings {
    fn of(state: &State) -> Self {
        let mut findings = Self::default();
        for shortfall in &state.shortfalls {
            findings.note_shortfall(shortfall);
        }
        for FilterSummary { name, urpf, urpf_limits, .. } in &state.filters {
            for afi in Afi::ALL {
                let Some(limit) = &urpf_limits[afi as usize] else { continue };
                let check = format!("the {urpf} reverse-path check for {} on", family_name(afi));
                findings.warnings.add(check, *name, format!(" {}", limit.words));
            }
        }
        let causes = ", but next to none are checked: a flowtable, another program on the link or \
            a macvlan in another namespace takes them first, or they are not IP";
        for &name in &state.bypassed {
            findings.warnings.add("packets arrive on", name, causes);
        }
        findings
    }

    fn note_shortfall(&mut self, shortfall: &Shortfall) {
        match shortfall {
            Shortfall::Unchecked(name, cause) => {
                self.problems.add("packets pass unchecked on", *name, format!(": {cause}"));
                self.unchecked.insert(*name);
            }
            Shortfall::Preceded(name) => {
                let risk = ", and what it takes away is not checked; give it a priority above 1";
                self.problems.add("another tc filter comes before ours on", *name, risk);
            }
            Shortfall::NotInDriver(name, cause) => {
                self.warnings.add("tc is used instead of XDP on", *name, format!(": {cause}"));
            }
            other => unreachable!("the data planes are built with the daemon, yet say {other:?}"),
        }
    }
}

pub(super) fn add_to_status(state: State, status: &mut Status) {
    let findings = Findings::of(&state);
    status.problems.extend(state.counters.as_ref().err().cloned());
    let counters = state.counters.unwrap_or_default();
    for interface in &mut status.interfaces {
        let Ok(name) = interface.name.parse::<InterfaceName>() else { continue };
        if let Ok(index) = state.filters.binary_search_by_key(&name, |filter| filter.name) {
            let filter = &state.filters[index];
            interface.enforced =
                filter.enforced && !state.status.flushed && !findings.unchecked.contains(&name);
            interface.ranges = filter.ranges;
        }
        if let Some(tallies) = counters.get(&name) {
            [interface.ipv4, interface.ipv6] = tallies.map(Into::into);
        }
    }
    status.problems.extend(state.status.error.clone());
    status.problems.extend(findings.problems.sentences());
    status.warnings.extend(findings.warnings.sentences());
    if state.status.flushed {
        status.problems.push("the rules were flushed; `savnet reload` puts them back".into());
    }
    if state.has_orphaned_rules {
        status.problems.push(ORPHANED_RULES.into());
    }
    status.log_lines_suppressed += state.log_lines_suppressed;
    status.dataplane = state.status;
}

pub(super) fn lists((is_flushed, filters): (bool, Filters)) -> Lists {
    let mut lists = Lists::from(&filters);
    for list in &mut lists.interfaces {
        list.enforced &= !is_flushed;
    }
    lists
}

pub(super) fn drops(protocol::Drops { filters, counters, mut samples }: protocol::Drops) -> Drops {
    samples.sort_unstable_by_key(|sample| (sample.interface, Reverse(sample.count), sample.source));
    let drops = |FilterSummary { name, action, .. }: &FilterSummary| {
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
    Drops { interfaces: filters.iter().map(drops).collect() }
}
