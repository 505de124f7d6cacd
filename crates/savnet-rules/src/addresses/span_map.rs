//! A value for each of some addresses.

use std::collections::BTreeMap;

use savnet_codec::Afi;

use super::Span;
use crate::maps::OfFamily;

/// An address as a key. One of IPv4 takes a quarter of the room, and compares faster.
trait Address: Copy + Ord + Into<u128> {
    /// The address must be of this family.
    fn from_bits(bits: u128) -> Self;
}

impl Address for u32 {
    fn from_bits(bits: u128) -> Self {
        bits as u32
    }
}

impl Address for u128 {
    fn from_bits(bits: u128) -> Self {
        bits
    }
}

/// Spans that do not overlap, each with a value. Neighbours with equal values are one span.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct SpanMap<V> {
    ipv4: Spans<u32, V>,
    ipv6: Spans<u128, V>,
}

/// Those of one family.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Spans<A, V> {
    /// From the first address to the last and the value.
    by_first: BTreeMap<A, (A, V)>,
    /// How many addresses have a value, modulo 2^128.
    size: u128,
}

impl<V> Default for SpanMap<V> {
    fn default() -> Self {
        let ipv4 = Spans { by_first: BTreeMap::new(), size: 0 };
        Self { ipv4, ipv6: Spans { by_first: BTreeMap::new(), size: 0 } }
    }
}

fn size(first: u128, last: u128) -> u128 {
    (last - first).wrapping_add(1)
}

impl<V: Copy + Eq> SpanMap<V> {
    /// `spans` must be in order, and neither overlap nor touch.
    pub(crate) fn from_sorted(spans: &[Span], value: V) -> Self {
        let (ipv4, ipv6) = spans.split_at(spans.partition_point(|span| span.afi == Afi::Ipv4));
        Self { ipv4: Spans::from_sorted(ipv4, value), ipv6: Spans::from_sorted(ipv6, value) }
    }

    pub(crate) fn span_count(&self, afi: Afi) -> usize {
        match afi {
            Afi::Ipv4 => self.ipv4.by_first.len(),
            Afi::Ipv6 => self.ipv6.by_first.len(),
        }
    }

    /// How many addresses have a value; for all of IPv6, one less.
    pub(crate) fn size(&self, afi: Afi) -> u128 {
        match afi {
            Afi::Ipv4 => self.ipv4.size,
            Afi::Ipv6 if self.ipv6.size == 0 && self.span_count(afi) > 0 => u128::MAX,
            Afi::Ipv6 => self.ipv6.size,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Span, V)> {
        self.ipv4.iter(Afi::Ipv4).chain(self.ipv6.iter(Afi::Ipv6))
    }

    /// The parts that lie inside `window`, in order.
    pub(crate) fn within(&self, window: Span) -> impl Iterator<Item = (Span, V)> {
        match window.afi {
            Afi::Ipv4 => OfFamily::Ipv4(self.ipv4.within(window)),
            Afi::Ipv6 => OfFamily::Ipv6(self.ipv6.within(window)),
        }
    }

    pub(crate) fn insert(&mut self, span: Span, value: V) {
        match span.afi {
            Afi::Ipv4 => self.ipv4.insert(span, value),
            Afi::Ipv6 => self.ipv6.insert(span, value),
        }
    }

    pub(crate) fn remove(&mut self, span: Span) {
        match span.afi {
            Afi::Ipv4 => self.ipv4.remove(span),
            Afi::Ipv6 => self.ipv6.remove(span),
        }
    }
}

impl<A: Address, V: Copy + Eq> Spans<A, V> {
    fn from_sorted(spans: &[Span], value: V) -> Self {
        let entry = |span: &Span| (A::from_bits(span.first), (A::from_bits(span.last), value));
        let sizes = spans.iter().map(|span| size(span.first, span.last));
        Self {
            by_first: spans.iter().map(entry).collect(),
            size: sizes.fold(0, u128::wrapping_add),
        }
    }

    fn iter(&self, afi: Afi) -> impl Iterator<Item = (Span, V)> {
        let entries = self.by_first.iter();
        entries.map(move |(&first, &(last, it))| {
            (Span { afi, first: first.into(), last: last.into() }, it)
        })
    }

    /// The span that starts last, but not after `address`: its first and last address, and its value.
    fn at_or_before(&self, address: u128) -> Option<(u128, u128, V)> {
        let (&first, &(last, value)) = self.by_first.range(..=A::from_bits(address)).next_back()?;
        Some((first.into(), last.into(), value))
    }

    fn put(&mut self, first: u128, last: u128, value: V) {
        self.by_first.insert(A::from_bits(first), (A::from_bits(last), value));
    }

    fn within(&self, window: Span) -> impl Iterator<Item = (Span, V)> {
        // Most windows are small, so this one search usually settles the matter.
        let last = self.at_or_before(window.last).filter(|it| it.1 >= window.first);
        let earlier = last.filter(|it| it.0 > window.first).map(|(end, ..)| {
            let around = self.at_or_before(window.first).filter(|it| it.1 >= window.first);
            let start = around.map_or(window.first, |it| it.0);
            self.by_first.range(A::from_bits(start)..A::from_bits(end))
        });
        let earlier = earlier.into_iter().flatten();
        let spans = earlier.map(|(&first, &(last, value))| (first.into(), last.into(), value));
        spans.chain(last).map(move |(first, last, value): (u128, u128, V)| {
            let (first, last) = (first.max(window.first), last.min(window.last));
            (Span { afi: window.afi, first, last }, value)
        })
    }

    fn insert(&mut self, span: Span, value: V) {
        self.remove(span);
        let Span { afi, mut first, mut last } = span;
        self.size = self.size.wrapping_add(size(first, last));
        let after = Span::all(afi).last.min(last.saturating_add(1));
        let mut neighbor = self.at_or_before(after);
        if let Some((start, end, other)) = neighbor.filter(|it| it.0 > last) {
            if other == value {
                self.by_first.remove(&A::from_bits(start));
                last = end;
            }
            neighbor = self.at_or_before(first);
        }
        if let Some((start, ..)) = neighbor.filter(|it| it.1 + 1 == first && it.2 == value) {
            first = start;
        }
        self.put(first, last, value);
    }

    fn remove(&mut self, Span { first, last, .. }: Span) {
        while let Some((start, end, value)) = self.at_or_before(last).filter(|it| it.1 >= first) {
            self.size = self.size.wrapping_sub(size(start.max(first), end.min(last)));
            if end > last {
                self.put(last + 1, end, value);
            }
            if start < first {
                self.put(start, first - 1, value);
                break;
            }
            self.by_first.remove(&A::from_bits(start));
        }
    }
}
