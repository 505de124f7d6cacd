//! Collects what a JSON file contains, and turns that into an export or into SLURM.

use std::io;
use std::time::{Duration, SystemTime};

use savnet_rules::{Authorization, Rpki};

use super::record::{Member, Record, Scalar};
use crate::error::{invalid, quoted};
use crate::rpki::{Export, MAX_RECORDS, Slurm, fields};

/// A validator runs many times a day, so an export of this age means that it has stopped.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// What the records of a list are.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Roas,
    Aspas,
    Toas,
    PrefixFilters,
    AspaFilters,
    /// BGPsec's filters and assertions, which we check and do not use.
    RouterKeys,
}

impl Kind {
    /// The members that SLURM allows in a record of this kind, besides a comment.
    pub(super) fn slurm_members(self) -> &'static [Member] {
        match self {
            Self::Roas => &[Member::Prefix, Member::Asn, Member::MaxLength],
            Self::Aspas => &[Member::Asn, Member::Providers],
            Self::Toas => &[],
            Self::PrefixFilters => &[Member::Prefix, Member::Asn],
            Self::AspaFilters => &[Member::Asn],
            Self::RouterKeys => &[Member::Asn, Member::KeyIdentifier, Member::RouterKey],
        }
    }
}

#[derive(Default)]
pub(super) struct Contents {
    /// An export is collected like a SLURM file that has only assertions.
    records: Slurm,
    record_count: usize,
    /// Whether the file has any list of records, even an empty one.
    pub(super) has_lists: bool,
    pub(super) has_slurm_version: bool,
    built: Option<SystemTime>,
    unreadable_build_time: Option<String>,
    last_expiry: Option<SystemTime>,
}

impl Contents {
    pub(super) fn add(&mut self, kind: Kind, record: Record) -> Result<(), String> {
        self.record_count += record.weight();
        if self.record_count > MAX_RECORDS {
            return Err(format!("there are more than {MAX_RECORDS} records"));
        }
        self.last_expiry = self.last_expiry.max(record.expires);

        let missing = |keys| format!("the record is missing {keys}");
        match kind {
            Kind::Roas => {
                let (Some(prefix), Some(asn)) = (record.prefix, record.asn) else {
                    return Err(missing("`prefix` or `asn`"));
                };
                self.records.roas.push(fields::roa(prefix, record.max_length, asn)?);
            }
            Kind::Aspas => {
                let (Some(customer), Some(providers)) = (record.asn, record.asns) else {
                    return Err(missing("`customer_asid` or `providers`"));
                };
                self.records.aspas.push((customer, providers));
            }
            Kind::Toas => {
                let (Some(prefixes), Some(asns)) = (record.prefixes, record.asns) else {
                    return Err(missing("`prefixes` or `asns`"));
                };
                for prefix in prefixes {
                    let toas = asns.iter().map(|&asn| Authorization::toa(prefix, asn));
                    self.records.roas.extend(toas);
                }
            }
            Kind::PrefixFilters => match (record.prefix, record.asn) {
                (Some(prefix), asn) => self.records.add_prefix_filter(prefix, asn),
                (None, Some(asn)) => self.records.add_asn_filter(asn),
                (None, None) => return Err(missing("`prefix` and `asn`")),
            },
            Kind::AspaFilters => {
                let customer = record.asn.ok_or_else(|| missing("`customerAsid`"))?;
                self.records.aspa_filters.insert(customer);
            }
            Kind::RouterKeys => {}
        }
        Ok(())
    }

    /// A file may give the time under several keys. One readable value is enough.
    pub(super) fn add_build_time(&mut self, value: &Scalar<'_>) {
        self.built = value.time().or(self.built);
        self.unreadable_build_time = self.built.is_none().then(|| quoted(&value.text));
    }

    pub(super) fn into_export(self) -> io::Result<Export> {
        if self.has_slurm_version {
            return Err(invalid("this is a SLURM file; list it under `slurm`"));
        }
        if !self.has_lists {
            return Err(invalid(
                "this JSON has no `roas`, `aspas` or `toas`, so it is not a known export format",
            ));
        }
        let warning = self.unreadable_build_time.map(|time| {
            format!(
                "the file's build time, {time}, is not in RFC 3339 format, so its age is unknown"
            )
        });
        Ok(Export {
            rpki: Rpki::new(self.records.roas, self.records.aspas),
            built: self.built,
            expires: self.built.map(|built| built + LIFETIME).or(self.last_expiry),
            warning,
        })
    }

    pub(super) fn into_slurm(mut self) -> io::Result<Slurm> {
        if !self.has_slurm_version {
            return Err(invalid("this JSON has no `slurmVersion`, so it is not a SLURM file"));
        }
        self.records.roas.sort_unstable();
        Ok(self.records)
    }
}
