//! A value for each of some addresses.

use savnet_codec::Afi;

use super::Span;
use super::runs::{Address, Run, Runs};
use crate::maps::OfFamily;

/// Spans that do not overlap, each with a value. Neighbours with equal values are one span.
#[derive(Debug, Clone)]
pub(crate) struct SpanMap<V> {
    ipv4: Runs<u32, V>,
    ipv6: Runs<u128, V>,
}

impl<V> Default for SpanMap<V> {
    fn default() -> Self {
        Self { ipv4: Runs::default(), ipv6: Runs::default() }
    }
}

impl<V: Copy + Eq> PartialEq for SpanMap<V> {
    fn eq(&self, other: &Self) -> bool {
        self.ipv4 == other.ipv4 && self.ipv6 == other.ipv6
    }
}

impl<V: Copy + Eq> Eq for SpanMap<V> {}

fn to_run<A: Address, V>(span: Span, value: V) -> Run<A, V> {
    Run { first: A::from_bits(span.first), last: A::from_bits(span.last), value }
}

fn to_span<A: Address, V>(afi: Afi, run: Run<A, V>) -> (Span, V) {
    (Span { afi, first: run.first.into(), last: run.last.into() }, run.value)
}

fn within<A: Address, V: Copy + Eq>(
    runs: &Runs<A, V>,
    window: Span,
) -> impl Iterator<Item = (Span, V)> {
    let Run { first, last, .. } = to_run::<A, ()>(window, ());
    runs.iter_from(first).take_while(move |run| run.first <= last).map(move |run| {
        to_span(window.afi, Run { first: run.first.max(first), last: run.last.min(last), ..run })
    })
}

impl<V: Copy + Eq> SpanMap<V> {
    pub(crate) fn span_count(&self, afi: Afi) -> usize {
        match afi {
            Afi::Ipv4 => self.ipv4.len(),
            Afi::Ipv6 => self.ipv6.len(),
        }
    }

    /// How many addresses have a value. All of IPv6 does not fit, and gives `u128::MAX`.
    pub(crate) fn size(&self, afi: Afi) -> u128 {
        match afi {
            Afi::Ipv4 => self.ipv4.size(),
            Afi::Ipv6 if self.ipv6.size() == 0 && self.ipv6.len() > 0 => u128::MAX,
            Afi::Ipv6 => self.ipv6.size(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Span, V)> {
        let ipv4 = self.ipv4.iter().map(|run| to_span(Afi::Ipv4, run));
        ipv4.chain(self.ipv6.iter().map(|run| to_span(Afi::Ipv6, run)))
    }

    /// The parts that lie inside `window`, in order.
    pub(crate) fn within(&self, window: Span) -> impl Iterator<Item = (Span, V)> {
        match window.afi {
            Afi::Ipv4 => OfFamily::Ipv4(within(&self.ipv4, window)),
            Afi::Ipv6 => OfFamily::Ipv6(within(&self.ipv6, window)),
        }
    }

    /// Inserts a span if it comes after all the others, and returns whether it did.
    pub(crate) fn try_append(&mut self, span: Span, value: V) -> bool {
        match span.afi {
            Afi::Ipv4 => self.ipv4.try_append(to_run(span, value)),
            Afi::Ipv6 => self.ipv6.try_append(to_run(span, value)),
        }
    }

    pub(crate) fn insert(&mut self, span: Span, value: V) {
        self.set(span, Some(value));
    }

    pub(crate) fn remove(&mut self, span: Span) {
        self.set(span, None);
    }

    fn set(&mut self, span: Span, value: Option<V>) {
        match span.afi {
            Afi::Ipv4 => self.ipv4.set(span.first as u32, span.last as u32, value),
            Afi::Ipv6 => self.ipv6.set(span.first, span.last, value),
        }
    }
}
