//! Seeded lists of prefixes, and sources inside them.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::Span;

/// A sample of the real table, or what it has of that family if that is less.
pub(crate) fn real(afi: Afi, count: usize) -> Vec<IpNet> {
    let mut all = proto_tests::full_table();
    all.retain(|&prefix| Span::from(prefix).afi() == afi);
    Rng::with_seed(1).shuffle(&mut all);
    all.truncate(count);
    all
}

/// Distinct /24s anywhere in unicast space, or /48s inside the real table's shorter prefixes. These
/// hardly aggregate, so they are the harder case.
pub(crate) fn random(afi: Afi, count: usize) -> Vec<IpNet> {
    let (len, around): (_, Vec<IpNet>) = match afi {
        Afi::Ipv4 => (
            24,
            (1..224)
                .filter(|first| ![127, 169, 192, 198].contains(first))
                .map(|first| format!("{first}.0.0.0/8").parse().unwrap())
                .collect(),
        ),
        Afi::Ipv6 => {
            (48, real(afi, usize::MAX).into_iter().filter(|it| it.prefix_len() <= 32).collect())
        }
    };
    let (mut rng, mut distinct) = (Rng::with_seed(2), BTreeSet::new());
    let all =
        std::iter::repeat_with(|| IpNet::new(source(&around, &mut rng), len).unwrap().trunc());
    all.filter(|&prefix| distinct.insert(prefix)).take(count).collect()
}

pub(crate) fn source(prefixes: &[IpNet], rng: &mut Rng) -> IpAddr {
    let span = Span::from(prefixes[rng.usize(..prefixes.len())]);
    let bits = rng.u128(span.first()..=span.last());
    match span.afi() {
        Afi::Ipv4 => Ipv4Addr::from_bits(bits as u32).into(),
        Afi::Ipv6 => Ipv6Addr::from_bits(bits).into(),
    }
}
