//! AS numbers and router identifiers.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

/// Text that could not be parsed, and a description of what was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct ParseError {
    text: String,
    expected: &'static str,
}

impl ParseError {
    pub(crate) fn new(text: &str, expected: &'static str) -> Self {
        let text = text.chars().take(64).collect();
        Self { text, expected }
    }
}

/// An autonomous system number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Asn(pub u32);

impl Asn {
    /// Stands in for a four-octet number in a two-octet field (RFC 6793).
    pub(crate) const TRANS: Self = Self(23456);

    pub(crate) fn needs_four_octets(self) -> bool {
        self.0 > u16::MAX.into()
    }

    pub(crate) fn two_octets(self) -> u16 {
        u16::try_from(self.0).unwrap_or(Self::TRANS.0 as u16)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}

impl FromStr for Asn {
    type Err = ParseError;

    /// Reads `64500` or `AS64500`, in any letter case.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let trimmed = text.trim();
        let digits = match trimmed.split_at_checked(2) {
            Some((head, rest)) if head.eq_ignore_ascii_case("as") => rest.trim_start(),
            _ => trimmed,
        };
        let invalid = |_| ParseError::new(text, "an AS number such as 64500 or AS64500");
        digits.parse().map(Self).map_err(invalid)
    }
}

/// A BGP identifier, which also serves as an origin router-id and as a cluster-id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub Ipv4Addr);

impl RouterId {
    pub fn is_zero(self) -> bool {
        self.0.is_unspecified()
    }
}

impl From<u32> for RouterId {
    fn from(bits: u32) -> Self {
        Self(bits.into())
    }
}

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for RouterId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let id = text.trim().parse().map(Self).ok();
        id.filter(|id| !id.is_zero())
            .ok_or_else(|| ParseError::new(text, "a non-zero identifier such as 192.0.2.1"))
    }
}
