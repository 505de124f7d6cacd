//! The JSON that validators export, in all its dialects, and SLURM's.
//!
//! Keys are matched without their letter case and punctuation. An unknown one is skipped in an
//! export, and is an error in SLURM, where a filter without its prefix would remove far more. The
//! visitors convert as they go, so that an error has the line of its record.

mod record;

use std::fmt;
use std::io;
use std::time::{Duration, SystemTime};

use savnet_rules::{Authorization, Rpki};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use self::record::{Member, PROVIDERS, Record, Scalar, not_in_slurm};
use super::{Export, MAX_RECORDS, Slurm, normalized};
use crate::input::{invalid, json_error, quoted};

/// A validator runs many times a day, so an export of this age means that it has stopped.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// What a list of records is.
#[derive(Clone, Copy)]
enum Kind {
    Roas,
    Aspas,
    Toas,
    PrefixFilters,
    AspaFilters,
    /// BGPsec's filters and assertions, which we check and do not use.
    RouterKeys,
}

impl Kind {
    fn slurm_members(self) -> &'static [Member] {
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

/// All that a file has. An export has no filters, and SLURM's assertions are ROAs and ASPAs.
#[derive(Default)]
struct Found {
    slurm: Slurm,
    /// Whether the file is read as SLURM.
    strict: bool,
    /// Whether any list of an export was there, even an empty one.
    is_export: bool,
    is_slurm: bool,
    records: usize,
    built: Option<SystemTime>,
    /// A time of building that we could not read.
    odd_time: Option<String>,
    last_expiry: Option<SystemTime>,
}

impl Found {
    fn add(&mut self, kind: Kind, record: Record) -> Result<(), String> {
        let lacks = |keys| format!("the record lacks {keys}");
        let count = |len: Option<usize>| len.unwrap_or(1).max(1);
        self.records += count(record.asns.as_ref().map(Vec::len))
            .saturating_mul(count(record.prefixes.as_ref().map(Vec::len)));
        if self.records > MAX_RECORDS {
            return Err(format!("there are more than {MAX_RECORDS} records"));
        }
        self.last_expiry = self.last_expiry.max(record.expires);
        let to = &mut self.slurm;
        match kind {
            Kind::Roas => {
                let (prefix, asn) =
                    record.prefix.zip(record.asn).ok_or_else(|| lacks("`prefix` or `asn`"))?;
                to.roas.push(super::roa(prefix, record.max_length, asn)?);
            }
            Kind::Aspas => to.aspas.push(
                record
                    .asn
                    .zip(record.asns)
                    .ok_or_else(|| lacks("`customer_asid` or `providers`"))?,
            ),
            Kind::Toas => {
                let (prefixes, asns) = record
                    .prefixes
                    .zip(record.asns)
                    .ok_or_else(|| lacks("`prefixes` or `asns`"))?;
                to.roas.extend(prefixes.iter().flat_map(|&prefix| {
                    asns.iter().map(move |&asn| Authorization::toa(prefix, asn))
                }));
            }
            Kind::PrefixFilters => to
                .add_filter(record.prefix, record.asn)
                .ok_or_else(|| lacks("`prefix` and `asn`"))?,
            Kind::AspaFilters => {
                _ = to.aspa_filters.insert(record.asn.ok_or_else(|| lacks("`customerAsid`"))?)
            }
            Kind::RouterKeys => {}
        }
        Ok(())
    }
}

/// Where in the file we are.
#[derive(Clone, Copy)]
enum Place {
    Export,
    Metadata,
    /// Fort's object of providers by customer.
    Customers,
    Slurm,
    Filters,
    Assertions,
    /// A list, or for ASPAs an object with a list per family.
    List(Kind),
    Record(Kind),
}

impl Place {
    /// What a member of this object is, by its normalized name.
    fn member(self, name: &str) -> Option<Self> {
        Some(match (self, name) {
            (Self::Export, "metadata") => Self::Metadata,
            (Self::Export, "aspa") => Self::Customers,
            (Self::Export, "roas") | (Self::Assertions, "prefixassertions") => {
                Self::List(Kind::Roas)
            }
            (Self::Export, "aspas" | "providerauthorizations")
            | (Self::Assertions, "aspaassertions")
            | (Self::List(Kind::Aspas), "ipv4" | "ipv6") => Self::List(Kind::Aspas),
            (Self::Export, "toas") => Self::List(Kind::Toas),
            (Self::Slurm, "validationoutputfilters") => Self::Filters,
            (Self::Slurm, "locallyaddedassertions") => Self::Assertions,
            (Self::Filters, "prefixfilters") => Self::List(Kind::PrefixFilters),
            (Self::Filters, "aspafilters") => Self::List(Kind::AspaFilters),
            (Self::Filters, "bgpsecfilters") | (Self::Assertions, "bgpsecassertions") => {
                Self::List(Kind::RouterKeys)
            }
            _ => return None,
        })
    }
}

struct Walk<'a>(&'a mut Found, Place);

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.1 {
            Place::Export => "an object with `roas`, `aspas` or `toas`",
            Place::List(_) => "a list of records",
            _ => "an object",
        })
    }

    /// Go writes an empty list as `null`.
    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        if matches!(self.1, Place::List(_)) {
            Ok(())
        } else {
            Err(E::invalid_type(de::Unexpected::Unit, &self))
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let Place::List(kind) = self.1 else {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        };
        while list.next_element_seed(Walk(self.0, Place::Record(kind)))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Walk(found, place) = self;
        if let Place::Record(kind) = place {
            let record = Record::read(map, found.strict.then(|| kind.slurm_members()))?;
            return found.add(kind, record).map_err(de::Error::custom);
        }
        while let Some(key) = map.next_key::<Scalar>()? {
            let name = normalized(&key.0);
            if let Some(inner) = place.member(&name) {
                found.is_export |= matches!(inner, Place::List(_) | Place::Customers);
                map.next_value_seed(Walk(found, inner))?;
                continue;
            }
            found.is_slurm |= name.as_str() == "slurmversion";
            match (place, name.as_str()) {
                (Place::List(_), _) => return Err(de::Error::custom("expected a list of records")),
                (Place::Customers, _) => {
                    let (asn, asns) = (Some(key.asn()?), Some(map.next_value_seed(PROVIDERS)?));
                    found
                        .add(Kind::Aspas, Record { asn, asns, ..Record::default() })
                        .map_err(de::Error::custom)?;
                }
                (Place::Metadata, "buildtime" | "generated" | "generatedtime") => {
                    let value = map.next_value::<Scalar>()?;
                    found.built = value.time().or(found.built);
                    found.odd_time = found.built.is_none().then(|| quoted(&value.0));
                }
                // Version 2 adds ASPAs.
                (Place::Slurm, "slurmversion") => match map.next_value::<Scalar>()?.number()? {
                    1 | 2 => {}
                    other => {
                        return Err(de::Error::custom(format!(
                            "SLURM version {other} is not 1 or 2"
                        )));
                    }
                },
                _ if found.strict => return Err(not_in_slurm(&key.0)),
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

fn walk(text: &[u8], top: Place) -> io::Result<Found> {
    let mut found = Found { strict: matches!(top, Place::Slurm), ..Found::default() };
    let mut json = serde_json::Deserializer::from_slice(text);
    Walk(&mut found, top).deserialize(&mut json).and_then(|()| json.end()).map_err(json_error)?;
    Ok(found)
}

pub(super) fn export(text: &[u8]) -> io::Result<Export> {
    let found = walk(text, Place::Export)?;
    if found.is_slurm {
        return Err(invalid("this is a SLURM file; list it under `slurm`"));
    } else if !found.is_export {
        return Err(invalid(
            "this JSON has no `roas`, `aspas` or `toas`, so it is no export that we know",
        ));
    }
    let expires = found.built.map(|built| built + LIFETIME).or(found.last_expiry);
    Ok(Export {
        rpki: Rpki::new(found.slurm.roas, found.slurm.aspas),
        built: found.built,
        expires,
        warning: found
            .odd_time
            .map(|it| format!("its time, {it}, is not RFC 3339, so its age is unknown")),
    })
}

pub(super) fn slurm(text: &[u8]) -> io::Result<Slurm> {
    let mut found = walk(text, Place::Slurm)?;
    found.slurm.roas.sort_unstable();
    if found.is_slurm {
        Ok(found.slurm)
    } else {
        Err(invalid("this JSON has no `slurmVersion`, so it is no SLURM file"))
    }
}
