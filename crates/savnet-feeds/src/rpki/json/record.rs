//! One record of an export or of SLURM, and the values in it.

use std::borrow::Cow;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use savnet_codec::Asn;
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};

use crate::input::quoted;
use crate::rpki::{MAX_PROVIDERS, MAX_RECORDS, normalized};

/// A string or a number.
pub(super) struct Scalar<'a>(pub(super) Cow<'a, str>, Option<u64>);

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
                let asn =
                    Record::read(map, None)?.asn.ok_or_else(|| de::Error::missing_field("asid"))?;
                self.visit_u64(asn.0.into())
            }
        }
        deserializer.deserialize_any(Any)
    }
}

impl Scalar<'_> {
    pub(super) fn number<E: de::Error>(&self) -> Result<u64, E> {
        self.1
            .or_else(|| self.0.trim().parse().ok())
            .ok_or_else(|| E::custom(format!("{} is not a number", quoted(&self.0))))
    }

    pub(super) fn asn<E: de::Error>(&self) -> Result<Asn, E> {
        match self.1 {
            Some(number) => number
                .try_into()
                .map(Asn)
                .map_err(|_| E::custom(format!("{number} is too large for an AS number"))),
            None => self.0.parse().map_err(E::custom),
        }
    }

    pub(super) fn prefix<E: de::Error>(&self) -> Result<IpNet, E> {
        crate::rpki::prefix(&self.0).map_err(E::custom)
    }

    pub(super) fn time(&self) -> Option<SystemTime> {
        let seconds = self.number::<de::value::Error>().ok().filter(|&seconds| seconds < 1 << 40);
        let with_offset =
            || Some(self.0.parse::<jiff::Timestamp>().ok()?.as_second().max(0) as u64);
        seconds
            .or_else(with_offset)
            .map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds))
            // A time without an offset is taken for UTC.
            .or_else(|| humantime::parse_rfc3339_weak(&self.0).ok())
    }
}

/// A list that is refused as soon as it passes its limit, and not once it has filled the memory.
pub(super) struct List<T> {
    limit: usize,
    items: &'static str,
    convert: fn(&Scalar<'_>) -> Result<T, de::value::Error>,
}

pub(super) const PROVIDERS: List<Asn> =
    List { limit: MAX_PROVIDERS, items: "providers in one ASPA", convert: |it| it.asn() };
const TOA_ASNS: List<Asn> = List { limit: MAX_RECORDS, items: "records", convert: |it| it.asn() };
const TOA_PREFIXES: List<IpNet> =
    List { limit: MAX_RECORDS, items: "records", convert: |it| it.prefix() };

impl<'de, T> DeserializeSeed<'de> for List<T> {
    type Value = Vec<T>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<T>, D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de, T> Visitor<'de> for List<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
        let (Self { limit, items, convert }, mut values) = (self, Vec::new());
        while let Some(scalar) = list.next_element()? {
            if values.len() == limit {
                return Err(de::Error::custom(format!("there are more than {limit} {items}")));
            }
            values.push(convert(&scalar).map_err(de::Error::custom)?);
        }
        Ok(values)
    }
}

/// What a member of a record means, under any of its names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Member {
    Asn,
    Prefix,
    MaxLength,
    Providers,
    Asns,
    Prefixes,
    Expires,
    Comment,
    KeyIdentifier,
    RouterKey,
    Unknown,
}

impl Member {
    fn named(name: &str) -> Self {
        match normalized(name).as_str() {
            "asn" | "asid" | "customer" | "customerasid" | "customerasn" => Self::Asn,
            "prefix" => Self::Prefix,
            "maxlength" | "maxprefixlength" | "maxlen" => Self::MaxLength,
            "providers" | "providerset" | "providerasns" => Self::Providers,
            "asns" => Self::Asns,
            "prefixes" => Self::Prefixes,
            "expires" => Self::Expires,
            "comment" => Self::Comment,
            "ski" => Self::KeyIdentifier,
            "routerpublickey" => Self::RouterKey,
            _ => Self::Unknown,
        }
    }
}

pub(super) fn not_in_slurm<E: de::Error>(name: &str) -> E {
    E::custom(format!("SLURM has no member {} here (RFC 8416 §3.1)", quoted(name)))
}

/// Any one ROA, ASPA, TOA or filter.
#[derive(Default)]
pub(super) struct Record {
    pub(super) asn: Option<Asn>,
    pub(super) asns: Option<Vec<Asn>>,
    pub(super) prefix: Option<IpNet>,
    pub(super) prefixes: Option<Vec<IpNet>>,
    pub(super) max_length: Option<u64>,
    pub(super) expires: Option<SystemTime>,
}

impl Record {
    /// With `allowed`, any other member but a comment is an error, and so is one that comes twice.
    pub(super) fn read<'de, A: MapAccess<'de>>(
        mut map: A,
        allowed: Option<&[Member]>,
    ) -> Result<Self, A::Error> {
        let (mut record, mut seen) = (Self::default(), Vec::new());
        while let Some(Scalar(name, _)) = map.next_key()? {
            let member = Member::named(&name);
            if let Some(allowed) = allowed.filter(|_| member != Member::Comment) {
                if !allowed.contains(&member) {
                    return Err(not_in_slurm(&name));
                } else if seen.contains(&member) {
                    return Err(de::Error::custom(format!(
                        "the record has {} twice",
                        quoted(&name)
                    )));
                }
                seen.push(member);
            }
            match member {
                Member::Asn => record.asn = Some(map.next_value::<Scalar>()?.asn()?),
                Member::Prefix => record.prefix = Some(map.next_value::<Scalar>()?.prefix()?),
                Member::MaxLength => {
                    let length = map.next_value::<Option<Scalar>>()?;
                    record.max_length = length.as_ref().map(Scalar::number).transpose()?;
                }
                Member::Providers => record.asns = Some(map.next_value_seed(PROVIDERS)?),
                Member::Asns => record.asns = Some(map.next_value_seed(TOA_ASNS)?),
                Member::Prefixes => record.prefixes = Some(map.next_value_seed(TOA_PREFIXES)?),
                Member::Expires => {
                    record.expires = map.next_value::<Option<Scalar>>()?.and_then(|it| it.time());
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(record)
    }
}
