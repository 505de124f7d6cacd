//! The ASes of EFP-uRPF's algorithm A (RFC 8704 §3.1.1).
//!
//! An interface takes an origin that a customer or its own neighbour announces, if some prefix of
//! that origin arrived on the interface. On a peer's interface, that peer counts as a customer.

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::count::Step;
use super::graph::paired_with;
use super::index::Index;
use super::neighbors::Neighbors;
use super::selection::{Kind, SelectionId, Selections};
use crate::maps::SharedMap;

#[derive(Debug)]
pub(super) struct AlgorithmA {
    selections: Vec<SelectionId>,
    /// By origin and sender: how many routes there are.
    origins: SharedMap<(Asn, Asn), u32>,
    doubted: HashSet<Asn>,
}

impl AlgorithmA {
    /// `None` if no interface uses it.
    pub(super) fn new(selections: &Selections) -> Option<Self> {
        let selections: Vec<_> = selections.of_kind(Kind::EfpUrpfA).collect();
        let (origins, doubted) = Default::default();
        (!selections.is_empty()).then_some(Self { selections, origins, doubted })
    }

    pub(super) fn count_route(&mut self, sender: Asn, origin: Asn, step: Step) {
        if self.origins.update((origin, sender), |count| step.next(count)) {
            self.doubted.insert(origin);
        }
    }

    /// An origin has gained or lost a prefix.
    pub(super) fn handle_origination(&mut self, origin: Asn) {
        self.doubted.insert(origin);
    }

    /// A sender has begun or ceased to announce a prefix.
    pub(super) fn handle_received(&mut self, prefix: IpNet, index: &Index) {
        self.doubted.extend(index.announced.at(prefix).map(|(_, origin, _)| origin));
    }

    pub(super) fn settle(&mut self, all: &mut Selections, index: &Index, neighbors: &Neighbors) {
        for origin in std::mem::take(&mut self.doubted).into_iter().filter(|&asn| asn != Asn(0)) {
            let senders: Vec<_> = paired_with(&self.origins, origin).collect();
            if senders.is_empty() && !all.has_member(origin) {
                continue;
            }
            let is_from_customer = senders.iter().any(|asn| neighbors.customers.contains(asn));
            let arrivals = index.originated.get(origin).flat_map(|it| index.received.at(it));
            let arrived_from: HashSet<_> = arrivals.map(|(_, sender, _)| sender).collect();
            for &id in &self.selections {
                let selection = &mut all[id];
                let is_announced =
                    is_from_customer || senders.iter().any(|&asn| selection.has_sender(asn));
                let has_arrived = selection.senders.iter().any(|asn| arrived_from.contains(asn));
                selection.ases.set_root(origin, is_announced && has_arrived);
            }
        }
    }
}
