//! The JSON that validators export, in all its dialects, and SLURM's.
//!
//! Keys are matched without their letter case and punctuation. An unknown one is skipped in an
//! export, and is an error in SLURM, where a filter without its prefix would remove far more. The
//! visitors convert as they go, so that an error has the line of its record.

mod contents;
mod record;

use std::fmt;
use std::io;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use self::contents::{Contents, Kind};
use self::record::{PROVIDERS, Record, Scalar, not_in_slurm};
use super::fields::normalized;
use super::{Export, Slurm};
use crate::error::json_error;

pub(super) fn export(text: &[u8]) -> io::Result<Export> {
    parse(text, Format::Export)?.into_export()
}

pub(super) fn slurm(text: &[u8]) -> io::Result<Slurm> {
    parse(text, Format::Slurm)?.into_slurm()
}

fn parse(text: &[u8], format: Format) -> io::Result<Contents> {
    let place = match format {
        Format::Export => Place::Export,
        Format::Slurm => Place::Slurm,
    };
    let mut contents = Contents::default();
    let mut json = serde_json::Deserializer::from_slice(text);
    Walk { contents: &mut contents, format, place }.deserialize(&mut json).map_err(json_error)?;
    json.end().map_err(json_error)?;
    Ok(contents)
}

/// What the file is expected to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Export,
    Slurm,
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

/// Reads the JSON value at one place into `contents`.
struct Walk<'a> {
    contents: &'a mut Contents,
    format: Format,
    place: Place,
}

impl Walk<'_> {
    fn enter(&mut self, place: Place) -> Walk<'_> {
        Walk { contents: self.contents, format: self.format, place }
    }

    /// Reads the value that follows `key` in an object that is not a record.
    fn read_member<'de, A: MapAccess<'de>>(
        &mut self,
        key: &Scalar<'_>,
        map: &mut A,
    ) -> Result<(), A::Error> {
        let name = normalized(&key.text);
        if let Some(inner) = self.place.member(&name) {
            if matches!(inner, Place::List(_) | Place::Customers) {
                self.contents.has_lists = true;
            }
            return map.next_value_seed(self.enter(inner));
        }
        if name.as_str() == "slurmversion" {
            self.contents.has_slurm_version = true;
        }

        match (self.place, name.as_str()) {
            (Place::List(_), _) => return Err(de::Error::custom("expected a list of records")),
            (Place::Customers, _) => {
                let customer = key.asn()?;
                let providers = map.next_value_seed(PROVIDERS)?;
                let aspa =
                    Record { asn: Some(customer), asns: Some(providers), ..Record::default() };
                self.contents.add(Kind::Aspas, aspa).map_err(de::Error::custom)?;
            }
            (Place::Metadata, "buildtime" | "generated" | "generatedtime") => {
                self.contents.add_build_time(&map.next_value()?);
            }
            (Place::Slurm, "slurmversion") => {
                // Version 2 adds ASPAs.
                let version = map.next_value::<Scalar>()?.number()?;
                if !matches!(version, 1 | 2) {
                    return Err(de::Error::custom(format!(
                        "SLURM version {version} is not 1 or 2"
                    )));
                }
            }
            _ if self.format == Format::Slurm => return Err(not_in_slurm(&key.text)),
            _ => _ = map.next_value::<IgnoredAny>()?,
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.place {
            Place::Export => "an object with `roas`, `aspas` or `toas`",
            Place::List(_) => "a list of records",
            _ => "an object",
        })
    }

    /// Go writes an empty list as `null`.
    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        if matches!(self.place, Place::List(_)) {
            Ok(())
        } else {
            Err(E::invalid_type(de::Unexpected::Unit, &self))
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        let Place::List(kind) = self.place else {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        };
        while list.next_element_seed(self.enter(Place::Record(kind)))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        if let Place::Record(kind) = self.place {
            let allowed = match self.format {
                Format::Export => None,
                Format::Slurm => Some(kind.slurm_members()),
            };
            let record = Record::read(map, allowed)?;
            return self.contents.add(kind, record).map_err(de::Error::custom);
        }
        while let Some(key) = map.next_key()? {
            self.read_member(&key, &mut map)?;
        }
        Ok(())
    }
}
