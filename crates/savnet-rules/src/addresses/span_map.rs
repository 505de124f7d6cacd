//! A value for each of some addresses.

use std::collections::BTreeMap;

use savnet_codec::Afi;

use super::Span;

/// Spans that do not overlap, each with a value. Neighbours with equal values are one span.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct SpanMap<V> {
    /// By AFI: from the first address to the last and the value.
    spans: [BTreeMap<u128, (u128, V)>; 2],
    /// By AFI: how many addresses have a value, modulo 2^128.
    sizes: [u128; 2],
}

impl<V> Default for SpanMap<V> {
    fn default() -> Self {
        Self { spans: Default::default(), sizes: [0; 2] }
    }
}

fn size(first: u128, last: u128) -> u128 {
    (last - first).wrapping_add(1)
}

impl<V: Copy + Eq> SpanMap<V> {
    /// `spans` must be in order, and neither overlap nor touch.
    pub(crate) fn from_sorted(spans: &[Span], value: V) -> Self {
        let of = |afi| spans.iter().filter(move |span| span.afi == afi);
        Self {
            spans: Afi::ALL
                .map(|afi| of(afi).map(|span| (span.first, (span.last, value))).collect()),
            sizes: Afi::ALL
                .map(|afi| of(afi).fold(0, |sum: u128, s| sum.wrapping_add(size(s.first, s.last)))),
        }
    }

    pub(crate) fn span_count(&self, afi: Afi) -> usize {
        self.spans[afi as usize].len()
    }

    /// How many addresses have a value; for all of IPv6, one less.
    pub(crate) fn size(&self, afi: Afi) -> u128 {
        match self.sizes[afi as usize] {
            0 if self.span_count(afi) > 0 => u128::MAX,
            size => size,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Span, V)> {
        Afi::ALL.into_iter().flat_map(|afi| self.within(Span::all(afi)))
    }

    /// The parts that lie inside `window`, in order.
    pub(crate) fn within(&self, window: Span) -> impl Iterator<Item = (Span, V)> {
        let spans = &self.spans[window.afi as usize];
        let before =
            spans.range(..window.first).next_back().filter(|(_, (last, _))| *last >= window.first);
        before.into_iter().chain(spans.range(window.first..=window.last)).map(
            move |(&first, &(last, value))| {
                (
                    Span {
                        afi: window.afi,
                        first: first.max(window.first),
                        last: last.min(window.last),
                    },
                    value,
                )
            },
        )
    }

    pub(crate) fn insert(&mut self, span: Span, value: V) {
        self.remove(span);
        let Span { afi, mut first, mut last } = span;
        let total = &mut self.sizes[afi as usize];
        *total = total.wrapping_add(size(first, last));
        let spans = &mut self.spans[afi as usize];
        if let Some((&start, &(end, other))) = spans.range(..first).next_back()
            && end + 1 == first
            && other == value
        {
            first = start;
        }
        if let Some(next) = last.checked_add(1)
            && let Some(&(end, other)) = spans.get(&next)
            && other == value
        {
            spans.remove(&next);
            last = end;
        }
        spans.insert(first, (last, value));
    }

    pub(crate) fn remove(&mut self, Span { afi, first, last }: Span) {
        let (spans, total) = (&mut self.spans[afi as usize], &mut self.sizes[afi as usize]);
        while let Some((&start, &(end, value))) = spans.range(..=last).next_back()
            && end >= first
        {
            *total = total.wrapping_sub(size(start.max(first), end.min(last)));
            if end > last {
                spans.insert(last + 1, (end, value));
            }
            if start < first {
                spans.insert(start, (first - 1, value));
                break;
            }
            spans.remove(&start);
        }
    }
}
