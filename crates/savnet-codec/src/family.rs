//! Address families, and sets of them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

/// An address family identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Afi {
    Ipv4,
    Ipv6,
}

impl Afi {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(prefix: IpNet) -> Self {
        Self::of_address(prefix.addr())
    }

    pub fn of_address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::Ipv4,
            IpAddr::V6(_) => Self::Ipv6,
        }
    }

    /// The length of an address in bits.
    pub fn bits(self) -> u8 {
        match self {
            Self::Ipv4 => 32,
            Self::Ipv6 => 128,
        }
    }

    pub(crate) fn code(self) -> u16 {
        self as u16 + 1
    }
}

impl fmt::Display for Afi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        })
    }
}

/// A subsequent address family that we speak.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Safi {
    /// SPA TLVs, as the draft defines them.
    Savnet,
    /// VPN routes (RFC 4364), which carry SPAs through stock reflectors.
    Vpn,
    Unicast,
}

impl Safi {
    pub const ALL: [Self; 3] = [Self::Savnet, Self::Vpn, Self::Unicast];

    pub(crate) fn code(self, savnet_safi: u8) -> u8 {
        match self {
            Self::Savnet => savnet_safi,
            Self::Vpn => 128,
            Self::Unicast => 1,
        }
    }
}

impl fmt::Display for Safi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Savnet => "savnet",
            Self::Vpn => "savnet-vpn",
            Self::Unicast => "unicast",
        })
    }
}

/// An AFI with a SAFI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Family {
    pub afi: Afi,
    pub safi: Safi,
}

impl Family {
    pub(crate) const IPV4_UNICAST: Self = Self::new(Afi::Ipv4, Safi::Unicast);

    pub const fn new(afi: Afi, safi: Safi) -> Self {
        Self { afi, safi }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Safi::ALL.into_iter().flat_map(|safi| Afi::ALL.map(|afi| Self::new(afi, safi)))
    }

    fn bit(self) -> u8 {
        1 << (self.safi as u8 * 2 + self.afi as u8)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.afi, self.safi)
    }
}

/// A set of families.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct FamilySet(u8);

impl FamilySet {
    /// IPv4 and IPv6 for each of `safis`.
    pub fn dual_stack(safis: impl IntoIterator<Item = Safi>) -> Self {
        let both = |safi| Afi::ALL.map(|afi| Family::new(afi, safi));
        safis.into_iter().flat_map(both).collect()
    }

    pub fn insert(&mut self, family: Family) {
        self.0 |= family.bit();
    }

    pub fn contains(self, family: Family) -> bool {
        self.0 & family.bit() != 0
    }

    /// Whether `safi` is in the set for either AFI.
    pub fn has(self, safi: Safi) -> bool {
        self.iter().any(|family| family.safi == safi)
    }

    /// Whether SPAs can travel in some family of the set.
    pub fn carries_spas(self) -> bool {
        self.has(Safi::Savnet) || self.has(Safi::Vpn)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Family> {
        Family::all().filter(move |&family| self.contains(family))
    }
}

impl FromIterator<Family> for FamilySet {
    fn from_iter<I: IntoIterator<Item = Family>>(families: I) -> Self {
        Self(families.into_iter().fold(0, |bits, family| bits | family.bit()))
    }
}

impl fmt::Debug for FamilySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}
