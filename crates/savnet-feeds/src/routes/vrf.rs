//! Which of a router's VRFs a BMP peer belongs to.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use savnet_codec::ExtendedCommunity;

/// The Peer Distinguisher of RFC 7854 §4.2: a route distinguisher, or a number of the router's own.
/// The default is the global table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vrf(u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a VRF is a route distinguisher such as \"64500:7\", or a number")]
pub struct InvalidVrf;

// The three types of route distinguisher (RFC 4364 §4.2).
const SHORT_AS: u64 = 0;
const ADDRESS: u64 = 1;
const LONG_AS: u64 = 2;

impl Vrf {
    /// A short AS number in the long type is written like the short type, so the two count as one.
    pub(super) fn new(distinguisher: u64) -> Self {
        let asn = (distinguisher >> 16) & 0xFFFF_FFFF;
        let number = distinguisher & 0xFFFF;
        let is_short = distinguisher >> 48 == LONG_AS && asn <= 0xFFFF;
        Self(if is_short { (asn << 32) | number } else { distinguisher })
    }
}

impl FromStr for Vrf {
    type Err = InvalidVrf;

    fn from_str(text: &str) -> Result<Self, InvalidVrf> {
        if let Ok(number) = text.parse() {
            return Ok(Self::new(number));
        }
        // A route target has the same three forms, with the type in its first byte.
        let ExtendedCommunity(target) =
            ExtendedCommunity::route_target(text).map_err(|_| InvalidVrf)?;
        let kind = target >> 56;
        let value = target & 0xFFFF_FFFF_FFFF;
        Ok(Self::new((kind << 48) | value))
    }
}

impl fmt::Display for Vrf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let administrator = (self.0 >> 16) as u32;
        let number = self.0 as u16;
        match self.0 >> 48 {
            SHORT_AS if self.0 >> 32 != 0 => write!(f, "{}:{}", self.0 >> 32, self.0 as u32),
            ADDRESS => write!(f, "{}:{number}", Ipv4Addr::from_bits(administrator)),
            LONG_AS => write!(f, "{administrator}:{number}"),
            _ => self.0.fmt(f),
        }
    }
}
