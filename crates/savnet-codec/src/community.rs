//! Communities: plain (RFC 1997), extended (RFC 4360) and large (RFC 8092).

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::{Asn, ParseError};

/// A community, written `64500:1`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub u32);

impl Community {
    pub const NO_EXPORT: Self = Self(0xFFFF_FF01);
    pub const NO_ADVERTISE: Self = Self(0xFFFF_FF02);
    /// Marks a route that a reflector keeps for a lost peer (RFC 9494).
    pub const LLGR_STALE: Self = Self(0xFFFF_0006);

    /// Whether a route that carries `attached` passes `filter`. Every route passes an empty
    /// filter. Otherwise the route must carry at least one of the filter's communities.
    pub fn passes(attached: &[Self], filter: &[Self]) -> bool {
        filter.is_empty() || attached.iter().any(|community| filter.contains(community))
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0 >> 16, self.0 & 0xFFFF)
    }
}

impl FromStr for Community {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (asn, value) = text.trim().split_once(':')?;
            let asn = u16::try_from(asn.parse::<Asn>().ok()?.0).ok()?;
            let value: u16 = value.parse().ok()?;
            Some(Self(u32::from(asn) << 16 | u32::from(value)))
        };
        let expected = "a community such as 64500:1, with both halves at most 65535";
        parse().ok_or_else(|| ParseError::new(text, expected))
    }
}

/// An extended community, as it stands on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ExtendedCommunity(pub u64);

/// The type and subtype of each form of route target (RFC 4360 §4, RFC 5668).
const TWO_OCTET_AS_TARGET: u64 = 0x0002;
const IPV4_TARGET: u64 = 0x0102;
const FOUR_OCTET_AS_TARGET: u64 = 0x0202;

impl ExtendedCommunity {
    /// Reads a route target in any of its three forms: `64500:251`, `4200000000:251` or
    /// `192.0.2.1:251`.
    pub fn route_target(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (global, local) = text.trim().split_once(':')?;
            let local_u16 = || local.parse::<u16>().ok().map(u64::from);
            let local_u32 = || local.parse::<u32>().ok().map(u64::from);
            let (kind, value) = if let Ok(address) = global.parse::<Ipv4Addr>() {
                (IPV4_TARGET, u64::from(address.to_bits()) << 16 | local_u16()?)
            } else {
                let asn: Asn = global.parse().ok()?;
                if asn.needs_four_octets() {
                    (FOUR_OCTET_AS_TARGET, u64::from(asn.0) << 16 | local_u16()?)
                } else {
                    (TWO_OCTET_AS_TARGET, u64::from(asn.0) << 32 | local_u32()?)
                }
            };
            Some(Self(kind << 48 | value))
        };
        parse().ok_or_else(|| ParseError::new(text, "a route target such as 64500:251"))
    }
}

/// A large community: an AS number and two values of its choosing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LargeCommunity(pub Asn, pub u32, pub u32);
