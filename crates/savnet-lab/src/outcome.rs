//! The result of a lab: what each method did with each packet.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use crate::description::Packet;

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// False if the verdicts were only computed.
    pub real_packets: bool,
    /// One row for each packet.
    pub flows: Vec<Row>,
    /// One total for each method, with savnet's first.
    pub totals: Vec<Total>,
}

/// One packet, and what each method did with it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The description of the packet's flow.
    pub about: String,
    pub legitimate: bool,
    pub source: IpAddr,
    /// The node at which the packet first arrives.
    pub router: String,
    /// The interface on which it arrives there.
    pub interface: String,
    /// Whether the packet passed, by the name of the method.
    pub passed: BTreeMap<String, bool>,
}

/// How many packets one method got wrong, and out of how many.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Total {
    pub method: String,
    pub legitimate: usize,
    pub legitimate_blocked: usize,
    pub spoofed: usize,
    pub spoofed_passed: usize,
}

/// The verdicts of one method.
#[derive(Debug)]
pub(crate) struct Column {
    pub(crate) method: String,
    /// For each packet, whether it passed.
    pub(crate) passed: Vec<bool>,
}

impl Outcome {
    /// The outcome of sending real packets.
    pub(crate) fn measured(packets: &[Packet<'_>], columns: &[Column]) -> Self {
        let flows: Vec<_> = packets
            .iter()
            .enumerate()
            .map(|(index, packet)| Row::new(packet, index, columns))
            .collect();
        let totals = columns.iter().map(|column| Total::count(&column.method, &flows)).collect();
        Self { real_packets: true, flows, totals }
    }

    /// The outcome of a lab that sent no packets.
    pub(crate) fn computed(packets: &[Packet<'_>], columns: &[Column]) -> Self {
        Self { real_packets: false, ..Self::measured(packets, columns) }
    }
}

impl Row {
    /// `index` is the packet's position in each column.
    fn new(packet: &Packet<'_>, index: usize, columns: &[Column]) -> Self {
        let passed = columns.iter().map(|column| (column.method.clone(), column.passed[index]));
        Self {
            about: packet.flow.about.clone(),
            legitimate: packet.flow.legitimate,
            source: packet.source,
            router: packet.entry.node.clone(),
            interface: packet.entry.interface.clone(),
            passed: passed.collect(),
        }
    }
}

impl Total {
    fn count(method: &str, rows: &[Row]) -> Self {
        let legitimate = || rows.iter().filter(|row| row.legitimate);
        let spoofed = || rows.iter().filter(|row| !row.legitimate);
        Self {
            method: method.into(),
            legitimate: legitimate().count(),
            legitimate_blocked: legitimate().filter(|row| !row.passed[method]).count(),
            spoofed: spoofed().count(),
            spoofed_passed: spoofed().filter(|row| row.passed[method]).count(),
        }
    }
}
