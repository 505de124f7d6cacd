//! The operator's exceptions to the RPKI (RFC 8416, and its extension for ASPAs).

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use savnet_codec::Asn;
use savnet_rules::{AddrSet, Authorization};

use crate::input::read_file;
use crate::{FileError, Progress};

#[derive(Debug, Default)]
pub struct Slurm {
    /// For each prefix, the ASes whose ROAs inside it go; `None` is every AS.
    prefix_filters: JointPrefixMap<IpNet, BTreeSet<Option<Asn>>>,
    asn_filters: BTreeSet<Asn>,
    pub(super) aspa_filters: BTreeSet<Asn>,
    /// In order, once the file has been read.
    pub(super) roas: Vec<Authorization>,
    pub(super) aspas: Vec<(Asn, Vec<Asn>)>,
}

impl Slurm {
    pub fn read_file(path: &Path, progress: Progress<'_>) -> Result<Self, FileError> {
        read_file(path, progress, |file| Self::read(file))
    }

    pub fn read(file: impl Read) -> io::Result<Self> {
        super::json::slurm(&super::whole_text(file)?)
    }

    /// How many filters and assertions it has.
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

    /// Returns `None` for a filter that names nothing.
    pub(super) fn add_filter(&mut self, prefix: Option<IpNet>, asn: Option<Asn>) -> Option<()> {
        match prefix {
            Some(prefix) => self.prefix_filters.entry(prefix).or_default().insert(asn),
            None => self.asn_filters.insert(asn?),
        };
        Some(())
    }

    pub(super) fn filters(&self, record: &Authorization) -> bool {
        let matches =
            |asns: &BTreeSet<Option<Asn>>| asns.contains(&None) || asns.contains(&Some(record.asn));
        record.is_roa()
            && (self.asn_filters.contains(&record.asn)
                || self.prefix_filters.cover_values(&record.prefix).any(matches))
    }
}
