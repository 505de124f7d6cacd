//! The status as Prometheus metrics. `docs/monitoring.md` lists them, and their names are a promise.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use savnet_engine::report::{
    ByFamily, InterfaceStatus, Packets, Peer, Peers, Source, SourceState, Status,
};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub(crate) fn render(status: Status, peers: Peers) -> Result<String, fmt::Error> {
    let (mut registry, mut out) = (Registry::with_prefix("savnet"), String::new());
    registry.register_collector(Box::new(Scrape { status, peers: peers.peers }));
    text::encode(&mut out, &registry).map(|()| out)
}

#[derive(Debug)]
struct Scrape {
    status: Status,
    peers: Vec<Peer>,
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn add(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        for (labels, value) in series {
            let mut metric = family.encode_family(&labels)?;
            match kind {
                Counter => metric.encode_counter::<Labels, _, u64>(&value, None)?,
                _ => metric.encode_gauge(&value)?,
            }
        }
        Ok(())
    }
}

/// A metric's type, name and help, and how to read its value from a `T`.
type Table<'a, T> = &'a [(MetricType, &'a str, &'a str, fn(&T) -> u64)];

const DAEMON: Table<Status> = &[
    (Gauge, "healthy", "1 if the status has no problem", |it| it.healthy.into()),
    (Gauge, "starting", "1 until every source has given its table or startup_wait is over", |it| {
        it.starting.into()
    }),
    (Gauge, "uptime_seconds", "Since the daemon started", |it| it.uptime_seconds),
    (Gauge, "reload_failed", "1 if the last reload was refused", |it| {
        it.reload_error.is_some().into()
    }),
    (Gauge, "spas", "Selected SPAs", |it| it.spas as u64),
    (Gauge, "origins", "Other routers that are known to originate SPAs", |it| it.origins as u64),
    (Gauge, "origins_lost", "Those of them that our lists need and we do not hear", |it| {
        it.origins_lost as u64
    }),
    (Gauge, "prefix_clashes", "Prefixes that interfaces of different groups hold", |it| {
        it.clash_count as u64
    }),
    (Gauge, "dataplane_flushed", "1 while the rules are flushed", |it| it.dataplane.flushed.into()),
    (Counter, "dataplane_updates", "Updates that were installed", |it| it.dataplane.updates),
    (Counter, "dataplane_failures", "Updates that failed", |it| it.dataplane.failures),
    (
        Counter,
        "dataplane_restores",
        "Times that another program removed or changed the rules",
        |it| it.dataplane.restores,
    ),
    (Counter, "kernel_dumps", "Times that the kernel's routes were read in full", |it| {
        it.kernel_dumps
    }),
    (Counter, "kernel_overruns", "Times that route notifications were lost", |it| {
        it.kernel_overruns
    }),
    (Counter, "log_lines_suppressed", "Log lines that the rate limit held back", |it| {
        it.log_lines_suppressed
    }),
];

const SOURCE: Table<Source> = &[
    (Gauge, "source_whole", "1 if the source is whole and current", |it| {
        (it.state == SourceState::Whole).into()
    }),
    (Gauge, "source_held_back", "1 while its sharp shrinking is held back", |it| {
        (it.state == SourceState::HeldBack).into()
    }),
    (Gauge, "source_entries", "Its SPAs, routes or records", |it| it.entries as u64),
];

const INTERFACE: Table<InterfaceStatus> = &[
    (Gauge, "interface_present", "1 if the interface exists", |it| it.present.into()),
    (
        Gauge,
        "interface_enforced",
        "0 while a safety rule or a flush keeps its action from applying",
        |it| it.enforced.into(),
    ),
    (Gauge, "interface_held_back", "1 while its list does not tighten", |it| {
        it.held_back.is_some().into()
    }),
    (Gauge, "interface_ranges", "Ranges of addresses in its list", |it| it.ranges as u64),
    (
        Gauge,
        "interface_ranges_waiting",
        "Ranges that pass although the rules now deny them",
        |it| it.ranges_waiting as u64,
    ),
];

const PACKETS: Table<Packets> = &[
    (Counter, "packets_checked", "Packets whose source was checked", |it| it.checked),
    (Counter, "packets_denied", "Packets that failed the check, whatever the action", |it| {
        it.denied
    }),
    (Counter, "packets_dropped", "Packets that were dropped", |it| it.dropped),
];

const PEER: Table<Peer> = &[
    (Gauge, "peer_established", "1 if the BGP session is up", |it| {
        it.uptime_seconds.is_some().into()
    }),
    (Gauge, "peer_spas_advertised", "SPAs that the peer was sent", |it| it.spas_advertised as u64),
    (
        Gauge,
        "peer_spas_unreadable",
        "Its SPAs that could not be read and were not replaced",
        |it| it.spas_unreadable as u64,
    ),
    (Counter, "peer_sessions", "Times that the session came up", |it| it.times_established),
    (Counter, "peer_updates_received", "UPDATEs from the peer", |it| it.updates_received),
];

impl Families<'_> {
    fn add_table<T>(&mut self, table: Table<T>, items: &[(Labels, &T)]) -> fmt::Result {
        table.iter().try_for_each(|&(kind, name, help, read)| {
            self.add(
                kind,
                name,
                help,
                items.iter().map(|(labels, item)| (labels.clone(), read(item))),
            )
        })
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (mut out, status) = (Families(encoder), &self.status);
        out.add(Gauge, "build_info", "Always 1", [(vec![("version", status.version.clone())], 1)])?;
        out.add_table(DAEMON, &[(Labels::new(), status)])?;

        let ByFamily { ipv4, ipv6 } = status.spas_complete;
        let complete = [("ipv4", ipv4), ("ipv6", ipv6)]
            .map(|(family, complete)| (vec![("family", family.into())], complete.into()));
        out.add(Gauge, "spas_complete", "1 if no router's SPAs may be missing", complete)?;

        let sources: Vec<_> = status
            .sources
            .iter()
            .map(|it| (vec![("kind", it.kind.to_string()), ("source", it.name.clone())], it))
            .collect();
        out.add_table(SOURCE, &sources)?;
        let ages =
            sources.iter().filter_map(|(labels, it)| Some((labels.clone(), it.age_seconds?)));
        out.add(Gauge, "source_age_seconds", "Since it last gave or confirmed its data", ages)?;
        let unchanged =
            sources.iter().filter_map(|(labels, it)| Some((labels.clone(), it.unchanged_seconds?)));
        out.add(Gauge, "source_unchanged_seconds", "Since its data last changed", unchanged)?;

        let interfaces: Vec<_> =
            status.interfaces.iter().map(|it| (vec![("interface", it.name.clone())], it)).collect();
        out.add_table(INTERFACE, &interfaces)?;
        let with =
            |labels: &Labels, name, value: &str| [&labels[..], &[(name, value.into())]].concat();
        let families = interfaces.iter().flat_map(|(labels, it)| {
            [(with(labels, "family", "ipv4"), &it.ipv4), (with(labels, "family", "ipv6"), &it.ipv6)]
        });
        out.add_table(PACKETS, &families.collect::<Vec<_>>())?;

        let peers: Vec<_> =
            self.peers.iter().map(|it| (vec![("peer", it.address.to_string())], it)).collect();
        out.add_table(PEER, &peers)?;
        let ignored = peers.iter().flat_map(|(labels, it)| {
            it.ignored.iter().map(move |(cause, &count)| (with(labels, "cause", cause), count))
        });
        out.add(
            Counter,
            "peer_ignored",
            "SPAs and attributes that were not used, by cause",
            ignored,
        )
    }
}
