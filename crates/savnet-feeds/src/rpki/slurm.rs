//! The operator's exceptions to the RPKI (RFC 8416, and its extension for ASPAs).

use std::collections::BTreeSet;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use savnet_codec::Asn;
use savnet_rules::{AddrSet, Authorization};

/// The filters and assertions of one SLURM file.
#[derive(Debug, Default)]
pub struct Slurm {
    /// For each prefix, the ASes whose ROAs inside it are filtered out; `None` is every AS.
    prefix_filters: JointPrefixMap<IpNet, BTreeSet<Option<Asn>>>,
    asn_filters: BTreeSet<Asn>,
    pub(super) aspa_filters: BTreeSet<Asn>,
    /// Sorted, once the file has been read.
    pub(super) roas: Vec<Authorization>,
    /// Each customer, with its providers.
    pub(super) aspas: Vec<(Asn, Vec<Asn>)>,
}

impl Slurm {
    /// How many filters and assertions the file has.
    pub fn entries(&self) -> usize {
        self.prefix_filters.len()
            + self.asn_filters.len()
            + self.aspa_filters.len()
            + self.roas.len()
            + self.aspas.len()
    }

    /// A prefix that both files filter or assert. Such files must not be used together
    /// (RFC 8416 §4.2).
    pub fn overlap(&self, other: &Self) -> Option<IpNet> {
        self.addresses().intersection(&other.addresses()).prefixes().next()
    }

    fn addresses(&self) -> AddrSet {
        self.prefix_filters.keys().chain(self.roas.iter().map(|roa| roa.prefix)).collect()
    }

    /// Without `asn`, the filter matches the ROAs of every AS.
    pub(super) fn add_prefix_filter(&mut self, prefix: IpNet, asn: Option<Asn>) {
        self.prefix_filters.entry(prefix).or_default().insert(asn);
    }

    pub(super) fn add_asn_filter(&mut self, asn: Asn) {
        self.asn_filters.insert(asn);
    }

    pub(super) fn filters(&self, record: &Authorization) -> bool {
        let matches =
            |asns: &BTreeSet<Option<Asn>>| asns.contains(&None) || asns.contains(&Some(record.asn));
        record.is_roa()
            && (self.asn_filters.contains(&record.asn)
                || self.prefix_filters.cover_values(&record.prefix).any(matches))
    }
}
