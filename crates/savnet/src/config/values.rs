//! The kinds of value in the file, each read from text with an error that says how to write it.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use savnet_codec::{Asn, Community, ExtendedCommunity, RouterId, Safi, Tag};
use savnet_feeds::routes::Vrf;
use savnet_rules::{Method, NamePattern};
use serde::de::{self, Deserialize, Deserializer, Visitor};

use super::error::closest;

/// No setting needs more, and adding this much to a time cannot overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(10 * 365 * 86400);

/// A type that the file spells as a string or as a number.
pub(super) trait Spelled: Sized {
    /// What a valid value is. It completes the sentence `"x" is not ...`.
    const EXPECTED: &str;

    fn read(text: &str) -> Result<Self, String>;
}

/// Makes serde read a `T` through [`Spelled`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Value<T>(pub(super) T);

pub(super) fn plain<T: Copy>(values: &[Value<T>]) -> Vec<T> {
    values.iter().map(|value| value.0).collect()
}

/// Replaces a default with the value from the file, if the file has one.
pub(super) fn override_with<T>(setting: &mut T, configured: Option<Value<T>>) {
    if let Some(Value(value)) = configured {
        *setting = value;
    }
}

impl<'de, T: Spelled> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text<T>(std::marker::PhantomData<T>);

        impl<T: Spelled> Visitor<'_> for Text<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(T::EXPECTED)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
                T::read(text.trim()).map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
                self.visit_str(&number.to_string())
            }
        }

        deserializer.deserialize_any(Text(std::marker::PhantomData)).map(Value)
    }
}

/// The error for a text that is not a valid `T`.
fn invalid<T: Spelled>(text: &str) -> String {
    let shortened: String = text.chars().take(64).collect();
    format!("{shortened:?} is not {}", T::EXPECTED)
}

fn parsed<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

/// Reads one of `choices` by its name, in any letter case.
pub(super) fn keyword<T: Spelled + Display + Copy>(text: &str, choices: &[T]) -> Result<T, String> {
    let names: Vec<_> = choices.iter().map(T::to_string).collect();
    if let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(text)) {
        return Ok(choices[index]);
    }
    let advice = match closest(text, names.iter().map(String::as_str)) {
        Some(likely) => format!("did you mean \"{likely}\"?"),
        None => format!("write one of {}", names.join(", ")),
    };
    Err(format!("{}; {advice}", invalid::<T>(text)))
}

/// Implements [`Spelled`]. Each line has a type, its `EXPECTED`, and the function that reads it.
macro_rules! spelled {
    ($($type:ty, $expected:literal, $read:expr;)*) => {$(
        impl Spelled for $type {
            const EXPECTED: &str = $expected;

            fn read(text: &str) -> Result<Self, String> {
                $read(text)
            }
        }
    )*};
}

spelled! {
    Asn, "an AS number from 1 to 4294967295, such as 64500 or \"AS64500\"", asn;
    RouterId, "an identifier such as \"192.0.2.1\"", parsed;
    Community, "a community such as \"64500:1\"", parsed;
    NamePattern, "an interface name", parsed;
    ExtendedCommunity, "a route target such as \"64500:251\"", route_target;
    IpAddr, "an address such as \"192.0.2.2\" or \"2001:db8::2\"", address;
    SocketAddr, "an address with a port, such as \"192.0.2.1:1790\" or \"[::]:1790\"", socket_address;
    IpNet, "a prefix such as \"192.0.2.0/24\" or \"2001:db8::/32\"", prefix;
    Vrf, "a route distinguisher such as \"64500:7\", or a number", parsed;
    Tag, "a tag from 1 to 4294967294", tag;
    Duration, "a duration of up to ten years, such as \"30s\", \"5m\" or \"24h\"", duration;
    Safi, "a family", |text| keyword(text, &Safi::ALL);
    Method, "a method", |text| keyword(text, Method::ALL);
}

fn asn(text: &str) -> Result<Asn, String> {
    text.parse().ok().filter(|&asn| asn != Asn(0)).ok_or_else(|| invalid::<Asn>(text))
}

fn route_target(text: &str) -> Result<ExtendedCommunity, String> {
    ExtendedCommunity::route_target(text).map_err(|error| error.to_string())
}

fn address(text: &str) -> Result<IpAddr, String> {
    match text.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(address) if !address.is_unspecified() && !address.is_multicast() => Ok(address),
        _ => Err(invalid::<IpAddr>(text)),
    }
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    text.parse().map_err(|_| invalid::<SocketAddr>(text))
}

fn prefix(text: &str) -> Result<IpNet, String> {
    let prefix = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| invalid::<IpNet>(text))?;
    let network = prefix.trunc();
    if network != prefix {
        return Err(format!("{prefix} has host bits set; did you mean \"{network}\"?"));
    }
    Ok(prefix)
}

fn tag(text: &str) -> Result<Tag, String> {
    text.parse().ok().and_then(Tag::new).ok_or_else(|| invalid::<Tag>(text))
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let duration =
        text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    match duration {
        Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
        _ => Err(invalid::<Duration>(text)),
    }
}

/// Declares an enum whose variants the file spells as these words.
macro_rules! keywords {
    (
        $(#[$attribute:meta])*
        $visibility:vis $name:ident, $expected:literal { $($variant:ident = $word:literal),* $(,)? }
    ) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        $visibility enum $name { $($variant),* }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),* })
            }
        }

        impl super::values::Spelled for $name {
            const EXPECTED: &str = $expected;

            fn read(text: &str) -> Result<Self, String> {
                super::values::keyword(text, &[$(Self::$variant),*])
            }
        }
    };
}
pub(super) use keywords;
