//! A prefix in 10 bytes, where an [`IpNet`] takes 18. The table holds one for each of millions of SPAs.

use std::fmt;
use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

pub(crate) enum PackedPrefix {
    Ipv4(Ipv4Net),
    /// An IPv6 prefix whose lower half is zero, as it is up to /64.
    Ipv6 {
        upper_half: [u8; 8],
        length: u8,
    },
    LongIpv6(Unaligned),
}

/// An aligned pointer would make every prefix 16 bytes long.
#[repr(C, packed)]
pub(crate) struct Unaligned(Box<Ipv6Net>);

impl From<IpNet> for PackedPrefix {
    fn from(prefix: IpNet) -> Self {
        match prefix {
            IpNet::V4(prefix) => Self::Ipv4(prefix),
            IpNet::V6(prefix) if prefix.addr().to_bits() as u64 == 0 => {
                let upper_half = (prefix.addr().to_bits() >> 64) as u64;
                Self::Ipv6 { upper_half: upper_half.to_ne_bytes(), length: prefix.prefix_len() }
            }
            IpNet::V6(prefix) => Self::LongIpv6(Unaligned(Box::new(prefix))),
        }
    }
}

impl PackedPrefix {
    #[inline]
    pub(crate) fn get(&self) -> IpNet {
        match self {
            Self::Ipv4(prefix) => IpNet::V4(*prefix),
            Self::Ipv6 { upper_half, length } => {
                let bits = u128::from(u64::from_ne_bytes(*upper_half)) << 64;
                IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_bits(bits), *length))
            }
            Self::LongIpv6(prefix) => IpNet::V6(*prefix.0),
        }
    }
}

impl fmt::Debug for PackedPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_of_any_length_comes_back_as_it_went_in() {
        for address in ["203.0.113.255", "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff", "2001:db8::1"] {
            let host = IpNet::from(address.parse::<std::net::IpAddr>().unwrap());
            for length in 0..=host.max_prefix_len() {
                let prefix = IpNet::new_assert(host.addr(), length).trunc();
                assert_eq!(PackedPrefix::from(prefix).get(), prefix);
            }
        }
    }
}
