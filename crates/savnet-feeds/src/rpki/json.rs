//! The JSON that validators export, in all its dialects, and SLURM's.
//!
//! Keys are matched without their letter case and punctuation, and unknown ones are skipped. The
//! visitors convert as they go, so that an error has the line of its record.

use std::fmt;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use savnet_codec::Asn;
use savnet_rules::{Authorization, Rpki};
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};

use super::{Export, MAX_RECORDS, Slurm, normalized};
use crate::input::{invalid, quoted};

/// A validator runs many times a day, so an export of this age means that it has stopped.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A string or a number.
struct Scalar<'a>(std::borrow::Cow<'a, str>, Option<u64>);

impl<'de> Deserialize<'de> for Scalar<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Any;
        impl<'de> Visitor<'de> for Any {
            type Value = Scalar<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a whole number")
            }
            fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Scalar<'de>, E> {
                Ok(Scalar(text.into(), None))
            }
            fn visit_str<E>(self, text: &str) -> Result<Scalar<'de>, E> {
                Ok(Scalar(text.to_owned().into(), None))
            }
            fn visit_u64<E>(self, number: u64) -> Result<Scalar<'de>, E> {
                Ok(Scalar("".into(), Some(number)))
            }
            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Scalar<'de>, E> {
                let whole = (number as u64 as f64 == number).then_some(number as u64);
                whole.map_or_else(
                    || Err(E::invalid_type(de::Unexpected::Float(number), &self)),
                    |n| Any.visit_u64(n),
                )
            }
            /// rpki-client 8.0 wrote each provider as `{"asid": 64500, "afi_limit": "ipv4"}`.
            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Scalar<'de>, A::Error> {
                let asn = Record::read(map)?.asn.ok_or_else(|| de::Error::missing_field("asid"))?;
                self.visit_u64(asn.0.into())
            }
        }
        deserializer.deserialize_any(Any)
    }
}

impl Scalar<'_> {
    fn number<E: de::Error>(&self) -> Result<u64, E> {
        self.1
            .or_else(|| self.0.trim().parse().ok())
            .ok_or_else(|| E::custom(format!("{} is not a number", quoted(&self.0))))
    }

    fn asn<E: de::Error>(&self) -> Result<Asn, E> {
        match self.1 {
            Some(number) => number
                .try_into()
                .map(Asn)
                .map_err(|_| E::custom(format!("{number} is too large for an AS number"))),
            None => self.0.parse().map_err(E::custom),
        }
    }

    fn prefix<E: de::Error>(&self) -> Result<IpNet, E> {
        super::prefix(&self.0).map_err(E::custom)
    }

    fn time(&self) -> Option<SystemTime> {
        let seconds = self.number::<de::value::Error>().ok().filter(|&seconds| seconds < 1 << 40);
        seconds
            .map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds))
            .or_else(|| humantime::parse_rfc3339_weak(&self.0).ok())
    }
}

/// Any one ROA, ASPA, TOA or filter.
#[derive(Default)]
struct Record {
    asn: Option<Asn>,
    asns: Option<Vec<Asn>>,
    prefix: Option<IpNet>,
    prefixes: Option<Vec<IpNet>>,
    max_length: Option<u64>,
    expires: Option<SystemTime>,
}

impl Record {
    fn read<'de, A: MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        let mut record = Self::default();
        while let Some(key) = map.next_key::<Scalar>()? {
            match normalized(&key.0).as_str() {
                "asn" | "asid" | "customer" | "customerasid" | "customerasn" => {
                    record.asn = Some(map.next_value::<Scalar>()?.asn()?)
                }
                "prefix" => record.prefix = Some(map.next_value::<Scalar>()?.prefix()?),
                "maxlength" | "maxprefixlength" | "maxlen" => {
                    record.max_length = map
                        .next_value::<Option<Scalar>>()?
                        .as_ref()
                        .map(Scalar::number)
                        .transpose()?;
                }
                "asns" | "providers" | "providerset" | "providerasns" => {
                    record.asns = Some(
                        map.next_value::<Vec<Scalar>>()?
                            .iter()
                            .map(Scalar::asn)
                            .collect::<Result<_, _>>()?,
                    );
                }
                "prefixes" => {
                    record.prefixes = Some(
                        map.next_value::<Vec<Scalar>>()?
                            .iter()
                            .map(Scalar::prefix)
                            .collect::<Result<_, _>>()?,
                    )
                }
                "expires" => {
                    record.expires =
                        map.next_value::<Option<Scalar>>()?.and_then(|time| time.time())
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(record)
    }
}

/// What a list of records is.
#[derive(Clone, Copy)]
enum Kind {
    Roas,
    Aspas,
    Toas,
    PrefixFilters,
    AspaFilters,
}

/// All that a file has. An export has no filters, and SLURM's assertions are ROAs and ASPAs.
#[derive(Default)]
struct Found {
    slurm: Slurm,
    /// Whether any list of an export, and any part of SLURM, was there, even an empty one.
    is_export: bool,
    is_slurm: bool,
    records: usize,
    built: Option<SystemTime>,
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
        }
        Ok(())
    }
}

/// Where in the file we are.
#[derive(Clone, Copy)]
enum Place {
    Top,
    Metadata,
    /// A list, or for ASPAs an object with a list per family.
    List(Kind),
    Record(Kind),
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
            Place::Top => "an object with `roas`, `aspas` or `toas`",
            Place::List(_) => "a list of records",
            Place::Metadata | Place::Record(_) => "an object",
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
            return found.add(kind, Record::read(map)?).map_err(de::Error::custom);
        }
        while let Some(key) = map.next_key::<Scalar>()? {
            let key = normalized(&key.0);
            found.is_slurm |= key.as_str() == "slurmversion";
            found.is_export |= matches!(
                (place, key.as_str()),
                (Place::Top, "roas" | "aspas" | "providerauthorizations" | "toas")
            );
            let inner = match (place, key.as_str()) {
                (Place::Top, "metadata") => Place::Metadata,
                (Place::Top, "validationoutputfilters" | "locallyaddedassertions") => Place::Top,
                (Place::Top, "roas" | "prefixassertions") => Place::List(Kind::Roas),
                (Place::Top, "aspas" | "providerauthorizations" | "aspaassertions") => {
                    Place::List(Kind::Aspas)
                }
                (Place::Top, "toas") => Place::List(Kind::Toas),
                (Place::Top, "prefixfilters") => Place::List(Kind::PrefixFilters),
                (Place::Top, "aspafilters") => Place::List(Kind::AspaFilters),
                (Place::List(Kind::Aspas), "ipv4" | "ipv6") => place,
                (Place::List(_), _) => return Err(de::Error::custom("expected a list of records")),
                (Place::Metadata, "buildtime" | "generated" | "generatedtime") => {
                    found.built = map.next_value::<Scalar>()?.time().or(found.built);
                    continue;
                }
                _ => {
                    map.next_value::<IgnoredAny>()?;
                    continue;
                }
            };
            map.next_value_seed(Walk(found, inner))?;
        }
        Ok(())
    }
}

fn walk(text: &[u8]) -> io::Result<Found> {
    let (mut found, mut json) = (Found::default(), serde_json::Deserializer::from_slice(text));
    match Walk(&mut found, Place::Top).deserialize(&mut json).and_then(|()| json.end()) {
        Ok(()) => Ok(found),
        Err(error) if error.is_eof() => Err(crate::input::at(
            format!("line {}", error.line()),
            &io::ErrorKind::UnexpectedEof.into(),
        )),
        Err(error) => Err(invalid(error)),
    }
}

pub(super) fn export(text: &[u8]) -> io::Result<Export> {
    let found = walk(text)?;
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
        warning: None,
    })
}

pub(super) fn slurm(text: &[u8]) -> io::Result<Slurm> {
    let found = walk(text)?;
    if found.is_slurm {
        Ok(found.slurm)
    } else {
        Err(invalid("this JSON has no `slurmVersion`, so it is no SLURM file"))
    }
}
