//! Address sets against a simple model.

use crate::*;

/// Sets within 64 addresses at either end of either family, against a bit mask.
#[test]
fn edits_and_queries_equal_a_bit_mask() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (afi, top) in [(Afi::Ipv4, false), (Afi::Ipv4, true), (Afi::Ipv6, false), (Afi::Ipv6, true)]
    {
        let base = if top { Span::all(afi).last() - 63 } else { 0 };
        let mask = |spans: &mut dyn Iterator<Item = Span>| {
            spans
                .flat_map(|span| span.first()..=span.last())
                .fold(0u64, |mask, at| mask | 1 << (at - base))
        };
        let mut set = AddrSet::default();
        let mut model = 0u64;
        for _ in 0..2000 {
            let first = rng.u128(..64);
            let span =
                Span::new(afi, base + first, base + (first + rng.u128(..12)).min(63)).unwrap();
            let bits = mask(&mut [span].into_iter());
            assert_eq!(mask(&mut set.within(span)), model & bits);
            assert_eq!(mask(&mut set.gaps(span)), !model & bits);
            assert_eq!(set.contains(span), model & bits == bits);
            if rng.bool() {
                set.insert(span);
                model |= bits;
            } else {
                set.remove(span);
                model &= !bits;
            }
            assert_eq!(set.size(afi), model.count_ones().into());
            assert_eq!(set.span_count(afi) as u32, (model & !(model << 1)).count_ones());
            assert_eq!(mask(&mut set.prefixes().map(Span::from)), model);
            assert_eq!(set.prefixes().collect::<AddrSet>(), set);
            assert_eq!(set.complement().complement(), set);
            let prefixes: Vec<_> = set.prefixes().collect();
            let siblings = |pair: &[IpNet]| pair[0].is_sibling(&pair[1]);
            assert!(!prefixes.windows(2).any(siblings), "{prefixes:?} is not the shortest list");
        }
    }
}

#[test]
fn the_whole_space_is_two_prefixes() {
    assert_eq!(AddrSet::everything().prefixes().collect::<Vec<_>>(), nets("0.0.0.0/0 ::/0"));
    assert_eq!(AddrSet::everything().size(Afi::Ipv6), u128::MAX);
    assert!(AddrSet::everything().complement().is_empty());
}
