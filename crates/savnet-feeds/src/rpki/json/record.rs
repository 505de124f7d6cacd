//! One record of an export or of SLURM, and the values in it.

use std::borrow::Cow;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use savnet_codec::Asn;
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};

use crate::error::quoted;
use crate::rpki::fields::{self, normalized};
use crate::rpki::{MAX_PROVIDERS, MAX_RECORDS};

/// A number of seconds from this size on is not taken for a time.
const MAX_SECONDS: u64 = 1 << 40;

/// A string or a number.
pub(super) struct Scalar<'a> {
    /// Empty if the value is a JSON number.
    pub(super) text: Cow<'a, str>,
    integer: Option<u64>,
}

impl<'de> Deserialize<'de> for Scalar<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor)
    }
}

struct ScalarVisitor;

impl<'de> Visitor<'de> for ScalarVisitor {
    type Value = Scalar<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a whole number")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Scalar<'de>, E> {
        Ok(Scalar { text: text.into(), integer: None })
    }

    fn visit_str<E>(self, text: &str) -> Result<Scalar<'de>, E> {
        Ok(Scalar { text: text.to_owned().into(), integer: None })
    }

    fn visit_u64<E>(self, number: u64) -> Result<Scalar<'de>, E> {
        Ok(Scalar { text: "".into(), integer: Some(number) })
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Scalar<'de>, E> {
        let integer = number as u64;
        if integer as f64 != number {
            return Err(E::invalid_type(de::Unexpected::Float(number), &self));
        }
        self.visit_u64(integer)
    }

    /// rpki-client 8.0 wrote each provider as `{"asid": 64500, "afi_limit": "ipv4"}`.
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Scalar<'de>, A::Error> {
        let provider = Record::read(map, None)?;
        let asn = provider.asn.ok_or_else(|| de::Error::missing_field("asid"))?;
        self.visit_u64(asn.0.into())
    }
}

impl Scalar<'_> {
    pub(super) fn number<E: de::Error>(&self) -> Result<u64, E> {
        self.integer
            .or_else(|| self.text.trim().parse().ok())
            .ok_or_else(|| E::custom(format!("{} is not a number", quoted(&self.text))))
    }

    pub(super) fn asn<E: de::Error>(&self) -> Result<Asn, E> {
        match self.integer {
            Some(number) => number
                .try_into()
                .map(Asn)
                .map_err(|_| E::custom(format!("{number} is too large for an AS number"))),
            None => self.text.parse().map_err(E::custom),
        }
    }

    fn prefix<E: de::Error>(&self) -> Result<IpNet, E> {
        fields::prefix(&self.text).map_err(E::custom)
    }

    /// Reads seconds since 1970, or RFC 3339. A time without an offset is taken for UTC.
    pub(super) fn time(&self) -> Option<SystemTime> {
        if let Ok(seconds) = self.number::<de::value::Error>()
            && seconds < MAX_SECONDS
        {
            return Some(UNIX_EPOCH + Duration::from_secs(seconds));
        }
        if let Ok(with_offset) = self.text.parse::<jiff::Timestamp>() {
            return Some(UNIX_EPOCH + Duration::from_secs(with_offset.as_second().max(0) as u64));
        }
        humantime::parse_rfc3339_weak(&self.text).ok()
    }
}

/// A list that is refused as soon as it passes its limit, and not once it has filled the memory.
pub(super) struct List<T> {
    limit: usize,
    /// What the error message calls the items.
    items: &'static str,
    convert: fn(&Scalar<'_>) -> Result<T, de::value::Error>,
}

pub(super) const PROVIDERS: List<Asn> =
    List { limit: MAX_PROVIDERS, items: "providers in one ASPA", convert: |value| value.asn() };
const TOA_ASNS: List<Asn> =
    List { limit: MAX_RECORDS, items: "records", convert: |value| value.asn() };
const TOA_PREFIXES: List<IpNet> =
    List { limit: MAX_RECORDS, items: "records", convert: |value| value.prefix() };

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
        let Self { limit, items, convert } = self;
        let mut values = Vec::new();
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
    /// How much the record counts towards [`MAX_RECORDS`]: one for each pair of AS and prefix.
    pub(super) fn weight(&self) -> usize {
        let asns = self.asns.as_ref().map_or(0, Vec::len);
        let prefixes = self.prefixes.as_ref().map_or(0, Vec::len);
        asns.max(1).saturating_mul(prefixes.max(1))
    }

    /// With `allowed`, any other member but a comment is an error, and so is one that comes twice.
    pub(super) fn read<'de, A: MapAccess<'de>>(
        mut map: A,
        allowed: Option<&[Member]>,
    ) -> Result<Self, A::Error> {
        let mut record = Self::default();
        let mut seen = Vec::new();
        while let Some(Scalar { text: name, .. }) = map.next_key()? {
            let member = Member::named(&name);
            if let Some(allowed) = allowed
                && member != Member::Comment
            {
                if !allowed.contains(&member) {
                    return Err(not_in_slurm(&name));
                }
                if seen.contains(&member) {
                    let name = quoted(&name);
                    return Err(de::Error::custom(format!("the record has {name} twice")));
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
                    let expires = map.next_value::<Option<Scalar>>()?;
                    record.expires = expires.as_ref().and_then(Scalar::time);
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(record)
    }
}
