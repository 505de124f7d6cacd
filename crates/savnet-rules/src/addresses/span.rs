//! A run of consecutive addresses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use savnet_codec::Afi;

/// The addresses of one family from `first` to `last`, both included. Never empty.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub(super) afi: Afi,
    pub(super) first: u128,
    pub(super) last: u128,
}

impl Span {
    /// Returns `None` unless `first` to `last` are addresses of `afi`, in order.
    pub fn new(afi: Afi, first: u128, last: u128) -> Option<Self> {
        (first <= last && last <= Self::all(afi).last).then_some(Self { afi, first, last })
    }

    pub fn all(afi: Afi) -> Self {
        Self { afi, first: 0, last: u128::MAX >> (128 - afi.bits()) }
    }

    pub fn afi(self) -> Afi {
        self.afi
    }

    pub fn first(self) -> u128 {
        self.first
    }

    pub fn last(self) -> u128 {
        self.last
    }

    /// The shortest list of prefixes that holds exactly these addresses.
    pub fn prefixes(self) -> impl Iterator<Item = IpNet> {
        let mut next = Some(self.first);
        std::iter::from_fn(move || {
            let first = next?;
            // The prefix must be aligned at `first`, and must not reach beyond the span.
            let bits_that_fit = (self.last - first).checked_add(1).map_or(128, u128::ilog2);
            let host_bits = first.trailing_zeros().min(bits_that_fit);
            let last = first | u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
            next = (last < self.last).then(|| last + 1);
            IpNet::new(self.address(first), self.afi.bits() - host_bits as u8).ok()
        })
    }

    pub(super) fn address(self, bits: u128) -> IpAddr {
        match self.afi {
            Afi::Ipv4 => Ipv4Addr::from_bits(bits as u32).into(),
            Afi::Ipv6 => Ipv6Addr::from_bits(bits).into(),
        }
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl From<IpNet> for Span {
    fn from(prefix: IpNet) -> Self {
        Self { afi: Afi::of(prefix), first: bits(prefix.network()), last: bits(prefix.broadcast()) }
    }
}

impl From<IpAddr> for Span {
    fn from(address: IpAddr) -> Self {
        IpNet::from(address).into()
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.address(self.first), self.address(self.last))
    }
}

/// The default route of each family.
pub(crate) fn default_routes() -> impl Iterator<Item = IpNet> {
    [ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()].into_iter()
}
