//! Builds the status, and the reports on peers and drops.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use savnet_codec::{Afi, FamilySet, Safi};
use savnet_decision::{PeerSummary, TableState};
use savnet_rules::{Filter, Hold, InterfaceName};

use super::core::Core;
use super::feeds::LiveTable;
use super::installer::Installation;
use super::neighbor::Neighbor;
use crate::report::{
    Clash, DeniedSource, Drops, InterfaceDrops, InterfaceStatus, Packets, Peer, Peers, Source,
    Status,
};

/// How many of a kind one screen has room for.
const FEW: usize = 5;
const TOP_SOURCES: usize = 10;

fn few(names: &[String]) -> String {
    let shown = names[..names.len().min(FEW)].join(", ");
    if names.len() > FEW { format!("{shown} and {} more", names.len() - FEW) } else { shown }
}

impl Neighbor {
    /// What is wrong with the peer, in words.
    fn trouble(&self, status: &savnet_session::Status, summary: &PeerSummary) -> Option<String> {
        let Some((terms, _)) = status.established else {
            let failure = status.last_failure.as_ref();
            return Some(failure.map_or("it has not connected yet".into(), ToString::to_string));
        };
        let carries_spas =
            |families: FamilySet| families.has(Safi::Savnet) || families.has(Safi::Vpn);
        if carries_spas(self.config.session.families) && !carries_spas(terms.dialect.families) {
            let safi = self.config.session.savnet_safi;
            return Some(format!(
                "the peer does not offer the SAVNET family (SAFI {safi}) or savnet-vpn, so no SPA is exchanged"
            ));
        }
        (summary.distinguisher_conflicts > 0).then(|| {
            "it has VPN routes under our route distinguisher, so our SPAs are withdrawn; change `vpn_rd_number`".into()
        })
    }
}

impl Core {
    fn neighbors(&self) -> impl Iterator<Item = (&Neighbor, savnet_session::Status, PeerSummary)> {
        let neighbors = self.bgp.neighbors.iter();
        neighbors.filter_map(|(&address, neighbor)| {
            Some((neighbor, neighbor.peer.status(), self.tables.speaker.peer(address)?))
        })
    }

    pub(super) fn peers(&self) -> Peers {
        let peer =
            |(neighbor, status, summary): (&Neighbor, savnet_session::Status, PeerSummary)| {
                let (terms, since) = status.established.unzip();
                let in_use =
                    |safi: &Safi| terms.is_some_and(|terms| terms.dialect.families.has(*safi));
                let last_failure = status.last_failure.as_ref().map(ToString::to_string);
                Peer {
                    address: neighbor.config.address(),
                    asn: neighbor.config.session.peer_asn.0,
                    state: status.state.to_string(),
                    families: Safi::ALL
                        .iter()
                        .filter(|safi| in_use(safi))
                        .map(ToString::to_string)
                        .collect(),
                    router_id: terms.map(|terms| terms.peer_id.0),
                    uptime_seconds: since.map(|since| since.elapsed().as_secs()),
                    times_established: status.times_established,
                    updates_received: status.updates_received,
                    spas_received: summary.received,
                    spas_advertised: summary.advertised,
                    routes_received: neighbor
                        .unicast
                        .as_ref()
                        .map_or(0, |unicast| self.tables.routes.count(unicast.rib())),
                    spa_table: summary.table.map(|state| state.to_string()),
                    ignored: summary
                        .ignored
                        .iter()
                        .map(|(cause, &count)| (cause.to_string(), count))
                        .collect(),
                    last_error: terms
                        .and_then(|_| neighbor.trouble(&status, &summary))
                        .or(last_failure),
                }
            };
        Peers { peers: self.neighbors().map(peer).collect() }
    }

    fn sources(&self) -> Vec<Source> {
        let whole = self.kernel_health.whole;
        let mut sources = vec![Source {
            kind: "kernel".into(),
            name: "routes".into(),
            state: if whole { "whole" } else { "partial" }.into(),
            entries: self.rules.advertised().len(),
            age_seconds: whole.then_some(0),
            problem: (!whole).then(|| "only part of the routing table could be read".into()),
            note: None,
        }];
        for (neighbor, status, summary) in self.neighbors() {
            let address = neighbor.config.address();
            let spas = summary.table.map(|state| LiveTable {
                kind: "spa",
                address,
                state,
                routes: summary.received,
            });
            for table in spas.into_iter().chain(neighbor.live_table(&self.tables.routes)) {
                let mut source = self.feeds.live_report(&table, neighbor.last_heard);
                if table.state != TableState::Whole
                    || (table.kind == "spa" && summary.distinguisher_conflicts > 0)
                {
                    source.problem = neighbor
                        .trouble(&status, &summary)
                        .or(Some("its table has not arrived whole yet".into()));
                }
                sources.push(source);
            }
        }
        sources.extend(self.feeds.reports());
        sources
    }

    /// All but what only the installer knows.
    pub(super) fn status(&self) -> Status {
        let sources = self.sources();
        let trouble = |source: &Source| {
            Some(format!(
                "{} source {} is {}: {}",
                source.kind,
                source.name,
                source.state,
                source.problem.as_ref()?
            ))
        };
        let mut problems: Vec<_> = sources.iter().filter_map(trouble).collect();
        problems.extend(
            self.reload_error.iter().map(|error| format!("the last reload was refused: {error}")),
        );

        let mut warnings = crate::host::warnings(&self.config, &self.rules);
        warnings.extend(sources.iter().filter_map(|source| {
            Some(format!("{} source {}: {}", source.kind, source.name, source.note.as_ref()?))
        }));
        let mut holds = BTreeMap::<Hold, Vec<String>>::new();
        let mut interfaces = Vec::new();
        for (name, policy, link) in self.rules.interfaces() {
            let hold = self.safety.hold(name);
            hold.into_iter().for_each(|hold| holds.entry(hold).or_default().push(name.to_string()));
            interfaces.push(InterfaceStatus {
                name: name.to_string(),
                present: link.is_some(),
                list: policy.list().to_string(),
                action: policy.action.to_string(),
                enforced: false,
                ranges: 0,
                held_back: hold.map(|hold| hold.to_string()),
                ranges_waiting: self.safety.waiting(name),
                ipv4: Packets::default(),
                ipv6: Packets::default(),
            });
        }
        for (hold, names) in holds {
            // A new list is in order, and ends its wait by itself.
            let list = if hold == Hold::NewList { &mut warnings } else { &mut problems };
            list.push(format!(
                "not tightening on {}: {hold} (`savnet accept` overrides this)",
                few(&names)
            ));
        }
        let clash = |clash: savnet_rules::Clash| Clash {
            prefix: clash.prefix,
            interfaces: clash.interfaces.iter().map(ToString::to_string).collect(),
        };
        let clashes: Vec<_> = self.rules.clashes().take(FEW).map(clash).collect();
        warnings.extend(clashes.iter().map(|Clash { prefix, interfaces }| {
            format!(
                "{prefix} lies behind {}, whose groups clash: its SPA can name only one",
                few(interfaces)
            )
        }));

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            asn: self.config.asn.0,
            router_id: self.config.policy.router_id.0,
            uptime_seconds: self.started.elapsed().as_secs(),
            healthy: false,
            starting: self.safety.is_starting(),
            problems,
            warnings,
            reload_error: self.reload_error.clone(),
            spas: self.tables.speaker.selected_count(),
            sources,
            interfaces,
            clashes,
            clash_count: self.rules.clashes().len(),
            dataplane: Default::default(),
            kernel_dumps: self.kernel_health.dumps,
            kernel_overruns: self.kernel_health.overruns,
            log_lines_suppressed: crate::log::suppressed(),
        }
    }
}

impl Installation {
    pub(super) fn drops(&mut self) -> anyhow::Result<Drops> {
        let (counters, mut samples) = (self.dataplane.counters()?, self.dataplane.samples()?);
        samples.sort_unstable_by_key(|sample| {
            (sample.interface, Reverse(sample.count), sample.source)
        });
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
        Ok(Drops { interfaces: self.filters.iter().map(drops).collect() })
    }

    /// Adds what is installed to the core's status.
    pub(super) fn complete(&mut self, mut status: Status) -> Status {
        let counters =
            self.dataplane.counters().inspect_err(|error| status.problems.push(error.to_string()));
        let counters = counters.unwrap_or_default();
        for interface in &mut status.interfaces {
            let name = interface.name.parse::<InterfaceName>().ok();
            if let Some(filter) = name.and_then(|name| self.filters.get(&name)) {
                interface.enforced = filter.settings.enforced && !self.status.flushed;
                interface.ranges = Afi::ALL.into_iter().map(|afi| filter.range_count(afi)).sum();
            }
            if let Some(tallies) = name.and_then(|name| counters.get(&name)) {
                [interface.ipv4, interface.ipv6] = tallies.map(Into::into);
            }
        }
        status.problems.extend(self.status.error.clone());
        if self.status.flushed {
            status.problems.push("the rules were flushed; `savnet reload` puts them back".into());
        }
        Status { healthy: status.problems.is_empty(), dataplane: self.status.clone(), ..status }
    }
}
