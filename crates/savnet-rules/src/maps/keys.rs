//! A prefix and a second value, as a key that is small and that compares without a branch.

use std::cmp::Ordering;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

pub(super) trait Key: Copy {
    type Second;

    fn prefix(self) -> IpNet;
    fn second(self) -> Self::Second;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ipv4Key<S> {
    address: u32,
    length: u8,
    second: S,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ipv6Key<S> {
    prefix: Ipv6Net,
    second: S,
}

impl<S: Copy> Ipv4Key<S> {
    pub(super) fn new(prefix: Ipv4Net, second: S) -> Self {
        Self { address: prefix.addr().to_bits(), length: prefix.prefix_len(), second }
    }

    /// A value that orders as the prefix does.
    pub(super) fn position(&self) -> u64 {
        u64::from(self.address) << 8 | u64::from(self.length)
    }
}

impl<S: Copy> Ipv6Key<S> {
    pub(super) fn new(prefix: Ipv6Net, second: S) -> Self {
        Self { prefix, second }
    }

    /// A value that orders as the prefix does.
    pub(super) fn position(&self) -> (u128, u8) {
        (self.prefix.addr().to_bits(), self.prefix.prefix_len())
    }
}

impl<S: Copy> Key for Ipv4Key<S> {
    type Second = S;

    fn prefix(self) -> IpNet {
        Ipv4Net::new_assert(self.address.into(), self.length).into()
    }

    fn second(self) -> S {
        self.second
    }
}

impl<S: Copy> Key for Ipv6Key<S> {
    type Second = S;

    fn prefix(self) -> IpNet {
        self.prefix.into()
    }

    fn second(self) -> S {
        self.second
    }
}

macro_rules! order_by_position {
    ($key:ident) => {
        impl<S: Ord + Copy> Ord for $key<S> {
            fn cmp(&self, other: &Self) -> Ordering {
                self.position().cmp(&other.position()).then(self.second.cmp(&other.second))
            }
        }

        impl<S: Ord + Copy> PartialOrd for $key<S> {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }
    };
}
order_by_position!(Ipv4Key);
order_by_position!(Ipv6Key);
