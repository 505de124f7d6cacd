//! What the data plane holds and has counted, as parts of the reports.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use savnet_codec::Afi;
use savnet_engine::report::{DataplaneStatus, Status};
use savnet_rules::{Counters, DataplaneError, Filter, Filters, InterfaceName, Sample};

use crate::report::{DeniedSource, Drops, InterfaceDrops};

const TOP_SOURCES: usize = 10;

#[derive(Debug)]
struct FilterState {
    enforced: bool,
    ranges: usize,
}

/// The installer's share of the status.
#[derive(Debug)]
pub(super) struct State {
    status: DataplaneStatus,
    filters: BTreeMap<InterfaceName, FilterState>,
    counters: Result<Counters, DataplaneError>,
}

impl State {
    pub(super) fn new(
        status: DataplaneStatus,
        filters: &Filters,
        counters: Result<Counters, DataplaneError>,
    ) -> Self {
        let state = |filter: &Filter| FilterState {
            enforced: filter.settings.enforced && !status.flushed,
            ranges: Afi::ALL.into_iter().map(|afi| filter.range_count(afi)).sum(),
        };
        let filters = filters.iter().map(|(&name, filter)| (name, state(filter))).collect();
        Self { status, filters, counters }
    }

    pub(super) fn add_to(self, status: &mut Status) {
        status.problems.extend(self.counters.as_ref().err().map(ToString::to_string));
        let counters = self.counters.unwrap_or_default();
        for interface in &mut status.interfaces {
            let Ok(name) = interface.name.parse::<InterfaceName>() else { continue };
            if let Some(filter) = self.filters.get(&name) {
                interface.enforced = filter.enforced;
                interface.ranges = filter.ranges;
            }
            if let Some(tallies) = counters.get(&name) {
                [interface.ipv4, interface.ipv6] = tallies.map(Into::into);
            }
        }
        status.problems.extend(self.status.error.clone());
        if self.status.flushed {
            status.problems.push("the rules were flushed; `savnet reload` puts them back".into());
        }
        status.dataplane = self.status;
    }
}

pub(super) fn drops(filters: &Filters, counters: &Counters, mut samples: Vec<Sample>) -> Drops {
    samples.sort_unstable_by_key(|sample| (sample.interface, Reverse(sample.count), sample.source));
    let drops = |(name, filter): (&InterfaceName, &Filter)| {
        let [ipv4, ipv6] = counters.get(name).copied().unwrap_or_default().map(Into::into);
        let own = samples[samples.partition_point(|sample| sample.interface < *name)..].iter();
        let top = own.take_while(|sample| sample.interface == *name).take(TOP_SOURCES);
        let top_sources = top
            .map(|sample| DeniedSource { address: sample.source, samples: sample.count })
            .collect();
        InterfaceDrops {
            name: name.to_string(),
            action: filter.settings.effective_action().to_string(),
            ipv4,
            ipv6,
            top_sources,
        }
    };
    Drops { interfaces: filters.iter().map(drops).collect() }
}
