//! Turns the installer's answers about the data plane into reports.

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

/// A sentence with a gap for the names of interfaces.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Template {
    before: String,
    after: String,
}

/// Messages about interfaces. The interfaces that have the same message share one sentence.
#[derive(Debug, Default)]
struct Remarks(BTreeMap<Template, Vec<String>>);

impl Remarks {
    fn add(&mut self, before: impl Into<String>, name: InterfaceName, after: impl Into<String>) {
        let template = Template { before: before.into(), after: after.into() };
        self.0.entry(template).or_default().push(name.to_string());
    }

    fn sentences(self) -> impl Iterator<Item = String> {
        self.0.into_iter().map(|(Template { before, after }, names)| {
            format!("{before} {}{after}", few(&names, ", "))
        })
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
        let causes = ", but next to none are checked: either they are not IP, or a flowtable, \
            another program on the link or a macvlan in another namespace takes them first";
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
                let risk = ", so the packets that it takes are not checked; give that filter a \
                    priority above 1";
                self.problems.add("another tc filter comes before ours on", *name, risk);
            }
            Shortfall::NotInDriver(name, cause) => {
                self.warnings.add("tc is used instead of XDP on", *name, format!(": {cause}"));
            }
            other => {
                unreachable!("the daemon does not handle the data plane's shortfall {other:?}")
            }
        }
    }
}

pub(super) fn add_to_status(state: State, status: &mut Status) {
    let findings = Findings::of(&state);
    if let Err(error) = &state.counters {
        status.problems.push(error.clone());
    }
    let counters = state.counters.unwrap_or_default();

    for interface in &mut status.interfaces {
        let Ok(name) = interface.name.parse::<InterfaceName>() else { continue };
        if let Ok(index) = state.filters.binary_search_by_key(&name, |filter| filter.name) {
            let filter = &state.filters[index];
            interface.enforced =
                filter.enforced && !state.status.flushed && !findings.unchecked.contains(&name);
            interface.ranges = filter.ranges;
        }
        if let Some(&[ipv4, ipv6]) = counters.get(&name) {
            interface.ipv4 = ipv4.into();
            interface.ipv6 = ipv6.into();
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
    if is_flushed {
        for list in &mut lists.interfaces {
            list.enforced = false;
        }
    }
    lists
}

pub(super) fn drops(protocol::Drops { filters, counters, mut samples }: protocol::Drops) -> Drops {
    samples.sort_unstable_by_key(|sample| (sample.interface, Reverse(sample.count), sample.source));

    let mut interfaces = Vec::with_capacity(filters.len());
    for filter in &filters {
        let name = filter.name;
        let [ipv4, ipv6] = counters.get(&name).copied().unwrap_or_default();
        let first_sample = samples.partition_point(|sample| sample.interface < name);
        let top_sources = samples[first_sample..]
            .iter()
            .take_while(|sample| sample.interface == name)
            .take(TOP_SOURCES)
            .map(|sample| DeniedSource { address: sample.source, samples: sample.count })
            .collect();
        interfaces.push(InterfaceDrops {
            name: name.to_string(),
            action: filter.action.to_string(),
            ipv4: ipv4.into(),
            ipv6: ipv6.into(),
            top_sources,
        });
    }
    Drops { interfaces }
}
