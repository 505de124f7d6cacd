//! The status as Prometheus metrics. `docs/monitoring.md` lists them. Their names and labels must
//! not change.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use savnet_engine::report::{
    ByFamily, InterfaceStatus, Packets, Peer, Peers, Source, SourceState, Status,
};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) fn render(status: Status, peers: Peers) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("savnet");
    registry.register_collector(Box::new(Scrape { status, peers: peers.peers }));
    let mut page = String::new();
    text::encode(&mut page, &registry)?;
    Ok(page)
}

/// A metric that has one value for each `T`.
struct Metric<T> {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    value: fn(&T) -> u64,
}

const fn gauge<T>(name: &'static str, help: &'static str, value: fn(&T) -> u64) -> Metric<T> {
    Metric { kind: Gauge, name, help, value }
}

const fn counter<T>(name: &'static str, help: &'static str, value: fn(&T) -> u64) -> Metric<T> {
    Metric { kind: Counter, name, help, value }
}

const DAEMON: &[Metric<Status>] = &[
    gauge("healthy", "1 if the status reports no problem", |status| status.healthy.into()),
    gauge(
        "starting",
        "1 until every source has delivered its table or startup_wait has passed",
        |status| status.starting.into(),
    ),
    gauge("uptime_seconds", "Seconds since the daemon started", |status| status.uptime_seconds),
    gauge("reload_failed", "1 if the last reload was refused", |status| {
        status.reload_error.is_some().into()
    }),
    gauge("spas", "Number of selected SPAs", |status| status.spas as u64),
    gauge("origins", "Other routers that are known to originate SPAs", |status| {
        status.origins as u64
    }),
    gauge(
        "origins_lost",
        "Routers whose SPAs the lists need but are not being received",
        |status| status.origins_lost as u64,
    ),
    gauge("prefix_clashes", "Prefixes claimed by interfaces of different groups", |status| {
        status.clash_count as u64
    }),
    gauge("dataplane_flushed", "1 after savnet flush, until the next reload", |status| {
        status.dataplane.flushed.into()
    }),
    counter("dataplane_updates", "Updates of the kernel's rules that succeeded", |status| {
        status.dataplane.updates
    }),
    counter("dataplane_failures", "Updates of the kernel's rules that failed", |status| {
        status.dataplane.failures
    }),
    counter(
        "dataplane_restores",
        "Times that another program removed or changed savnet's rules",
        |status| status.dataplane.restores,
    ),
    counter("kernel_dumps", "Times that the kernel's routes were read in full", |status| {
        status.kernel_dumps
    }),
    counter("kernel_overruns", "Times that the kernel's route notifications were lost", |status| {
        status.kernel_overruns
    }),
    counter("log_lines_suppressed", "Log lines suppressed by the rate limit", |status| {
        status.log_lines_suppressed
    }),
];

const SOURCE: &[Metric<Source>] = &[
    gauge("source_whole", "1 if the source's data is complete and current", |source| {
        (source.state == SourceState::Whole).into()
    }),
    gauge(
        "source_held_back",
        "1 while the source has shrunk sharply and that change is held back",
        |source| (source.state == SourceState::HeldBack).into(),
    ),
    gauge("source_entries", "SPAs, routes or records from the source", |source| {
        source.entries as u64
    }),
];

const INTERFACE: &[Metric<InterfaceStatus>] = &[
    gauge("interface_present", "1 if the interface exists", |interface| interface.present.into()),
    gauge(
        "interface_enforced",
        "1 if the interface's action applies, 0 while a safety rule or a flush suspends it",
        |interface| interface.enforced.into(),
    ),
    gauge(
        "interface_held_back",
        "1 while the interface's list is held, so that it cannot become stricter",
        |interface| interface.held_back.is_some().into(),
    ),
    gauge("interface_ranges", "Address ranges in the interface's list", |interface| {
        interface.ranges as u64
    }),
    gauge(
        "interface_ranges_waiting",
        "Address ranges that still pass, and will be denied once the list tightens",
        |interface| interface.ranges_waiting as u64,
    ),
];

const PACKETS: &[Metric<Packets>] = &[
    counter("packets_checked", "Packets whose source was checked", |packets| packets.checked),
    counter("packets_denied", "Packets that failed the check, whether dropped or not", |packets| {
        packets.denied
    }),
    counter("packets_dropped", "Packets that were dropped", |packets| packets.dropped),
];

const PEER: &[Metric<Peer>] = &[
    gauge("peer_established", "1 if the BGP session is up", |peer| {
        peer.uptime_seconds.is_some().into()
    }),
    gauge("peer_spas_advertised", "SPAs advertised to the peer", |peer| {
        peer.spas_advertised as u64
    }),
    gauge(
        "peer_spas_unreadable",
        "SPAs from the peer that could not be read and have not been replaced",
        |peer| peer.spas_unreadable as u64,
    ),
    counter("peer_sessions", "Times that the BGP session came up", |peer| peer.times_established),
    counter("peer_updates_received", "UPDATEs received from the peer", |peer| {
        peer.updates_received
    }),
];

/// What one request for `/metrics` reports on.
#[derive(Debug)]
struct Scrape {
    status: Status,
    peers: Vec<Peer>,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page(encoder);
        page.add_daemon(&self.status)?;
        page.add_sources(&self.status.sources)?;
        page.add_interfaces(&self.status.interfaces)?;
        page.add_peers(&self.peers)
    }
}

type Labels = Vec<(&'static str, String)>;

fn with_label(labels: &Labels, name: &'static str, value: &str) -> Labels {
    [&labels[..], &[(name, value.into())]].concat()
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn add_daemon(&mut self, status: &Status) -> fmt::Result {
        let version = vec![("version", status.version.clone())];
        self.add(
            Gauge,
            "build_info",
            "Always 1, with savnet's version as a label",
            [(version, 1)],
        )?;
        self.add_all(DAEMON, &[(Labels::new(), status)])?;

        let ByFamily { ipv4, ipv6 } = status.spas_complete;
        let complete = [("ipv4", ipv4), ("ipv6", ipv6)]
            .map(|(family, complete)| (vec![("family", family.into())], complete.into()));
        let help = "1 if the SPAs of all routers have been received, or their loss was accepted";
        self.add(Gauge, "spas_complete", help, complete)
    }

    fn add_sources(&mut self, sources: &[Source]) -> fmt::Result {
        let labels_of = |source: &Source| {
            vec![("kind", source.kind.to_string()), ("source", source.name.clone())]
        };
        let sources: Vec<_> = sources.iter().map(|source| (labels_of(source), source)).collect();
        self.add_all(SOURCE, &sources)?;

        let ages = sources
            .iter()
            .filter_map(|(labels, source)| Some((labels.clone(), source.age_seconds?)));
        let help = "Seconds since the source last delivered or confirmed its data";
        self.add(Gauge, "source_age_seconds", help, ages)?;

        let unchanged = sources
            .iter()
            .filter_map(|(labels, source)| Some((labels.clone(), source.unchanged_seconds?)));
        let help = "Seconds since the source's data last changed";
        self.add(Gauge, "source_unchanged_seconds", help, unchanged)
    }

    fn add_interfaces(&mut self, interfaces: &[InterfaceStatus]) -> fmt::Result {
        let interfaces: Vec<_> = interfaces
            .iter()
            .map(|interface| (vec![("interface", interface.name.clone())], interface))
            .collect();
        self.add_all(INTERFACE, &interfaces)?;

        let mut packets = Vec::with_capacity(2 * interfaces.len());
        for (labels, interface) in &interfaces {
            packets.push((with_label(labels, "family", "ipv4"), &interface.ipv4));
            packets.push((with_label(labels, "family", "ipv6"), &interface.ipv6));
        }
        self.add_all(PACKETS, &packets)
    }

    fn add_peers(&mut self, peers: &[Peer]) -> fmt::Result {
        let peers: Vec<_> =
            peers.iter().map(|peer| (vec![("peer", peer.address.to_string())], peer)).collect();
        self.add_all(PEER, &peers)?;

        let mut ignored = Vec::new();
        for (labels, peer) in &peers {
            for (cause, &count) in &peer.ignored {
                ignored.push((with_label(labels, "cause", cause), count));
            }
        }
        let help = "SPAs and attributes from the peer that were ignored, by cause";
        self.add(Counter, "peer_ignored", help, ignored)
    }

    /// Adds each of `metrics`, with one series for each of `items`.
    fn add_all<T>(&mut self, metrics: &[Metric<T>], items: &[(Labels, &T)]) -> fmt::Result {
        for &Metric { kind, name, help, value } in metrics {
            let series = items.iter().map(|(labels, item)| (labels.clone(), value(item)));
            self.add(kind, name, help, series)?;
        }
        Ok(())
    }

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
