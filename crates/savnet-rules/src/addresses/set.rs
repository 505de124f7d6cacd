//! A set of IPv4 and IPv6 addresses.

use std::fmt;

use ipnet::IpNet;
use savnet_codec::Afi;

use super::{Span, SpanMap};

/// A set of addresses, kept as the fewest spans. An edit costs time in proportion to the spans that
/// it touches.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct AddrSet(SpanMap<()>);

impl AddrSet {
    pub fn everything() -> Self {
        Afi::ALL.map(Span::all).into_iter().collect()
    }

    /// All addresses of each family that `is_chosen` accepts.
    pub(crate) fn of_families(is_chosen: impl Fn(Afi) -> bool) -> Self {
        Afi::ALL.into_iter().filter(|&afi| is_chosen(afi)).map(Span::all).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn span_count(&self, afi: Afi) -> usize {
        self.0.span_count(afi)
    }

    /// Adds a span if it comes after all the others, and returns whether it did.
    pub(super) fn try_append(&mut self, span: Span) -> bool {
        self.0.try_append(span, ())
    }

    /// How many spans both families have.
    pub(crate) fn len(&self) -> usize {
        self.span_count(Afi::Ipv4) + self.span_count(Afi::Ipv6)
    }

    /// How many addresses of `afi` the set holds. All of IPv6 does not fit, and gives `u128::MAX`.
    pub fn size(&self, afi: Afi) -> u128 {
        self.0.size(afi)
    }

    /// Whether the set holds all of `span`.
    pub fn contains(&self, span: impl Into<Span>) -> bool {
        let span = span.into();
        self.within(span).next() == Some(span)
    }

    pub fn overlaps(&self, span: impl Into<Span>) -> bool {
        self.within(span.into()).next().is_some()
    }

    /// The spans in order, IPv4 first.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.0.iter().map(|(span, ())| span)
    }

    /// The shortest sorted list of prefixes that holds exactly these addresses, IPv4 first.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.spans().flat_map(Span::prefixes)
    }

    /// The parts of `window` that are in the set.
    pub fn within(&self, window: Span) -> impl Iterator<Item = Span> {
        self.0.within(window).map(|(span, ())| span)
    }

    /// The parts of `window` that are not in the set.
    pub fn gaps(&self, window: Span) -> impl Iterator<Item = Span> {
        let mut inside = self.within(window);
        let mut next = Some(window.first);
        std::iter::from_fn(move || {
            loop {
                let first = next.take()?;
                let Some(span) = inside.next() else { return Some(Span { first, ..window }) };
                next = (span.last < window.last).then(|| span.last + 1);
                if span.first > first {
                    return Some(Span { first, last: span.first - 1, ..window });
                }
            }
        })
    }

    pub fn insert(&mut self, span: impl Into<Span>) {
        self.0.insert(span.into(), ());
    }

    pub fn remove(&mut self, span: impl Into<Span>) {
        self.0.remove(span.into());
    }

    pub fn remove_all<S: Into<Span>>(&mut self, spans: impl IntoIterator<Item = S>) {
        for span in spans {
            self.remove(span);
        }
    }

    /// Within `windows`, makes the set equal to `new`, which must lie there. Returns what changed.
    pub(crate) fn replace_within(&mut self, windows: &Self, new: &Self) -> Self {
        let old = self.intersection(windows);
        let gone = old.difference(new);
        let added = new.difference(&old);
        self.remove_all(gone.spans());
        self.extend(added.spans());

        let mut changed = added;
        changed.extend(gone.spans());
        changed
    }

    pub fn complement(&self) -> Self {
        Afi::ALL.into_iter().flat_map(|afi| self.gaps(Span::all(afi))).collect()
    }

    /// Costs time in proportion to the smaller set and the result, however large the other is.
    pub fn intersection(&self, other: &Self) -> Self {
        let (larger, smaller) =
            if self.len() < other.len() { (other, self) } else { (self, other) };
        let mut common = Self::default();
        for window in smaller.spans() {
            for span in larger.within(window) {
                common.insert(span);
            }
        }
        common
    }

    pub fn difference(&self, other: &Self) -> Self {
        // Copying a span costs far less than looking it up.
        if other.len() <= self.len() / 4 {
            let mut rest = self.clone();
            rest.remove_all(other.spans());
            return rest;
        }
        let mut rest = Self::default();
        for window in self.spans() {
            for span in other.gaps(window) {
                rest.insert(span);
            }
        }
        rest
    }

    /// The addresses that are in exactly one of the two sets.
    pub fn symmetric_difference(&self, other: &Self) -> Self {
        let only_ours = self.spans().flat_map(|span| other.gaps(span));
        let only_theirs = other.spans().flat_map(|span| self.gaps(span));
        only_ours.chain(only_theirs).collect()
    }
}

impl<S: Into<Span>> Extend<S> for AddrSet {
    fn extend<I: IntoIterator<Item = S>>(&mut self, spans: I) {
        if self.is_empty() {
            *self = spans.into_iter().collect();
        } else {
            for span in spans {
                self.insert(span);
            }
        }
    }
}

impl<S: Into<Span>> FromIterator<S> for AddrSet {
    fn from_iter<I: IntoIterator<Item = S>>(spans: I) -> Self {
        let mut set = Self::default();
        let mut out_of_order = Vec::new();
        for span in spans {
            let span = span.into();
            // Spans mostly come in order, and appending needs no search.
            if !set.try_append(span) {
                out_of_order.push(span);
            }
        }
        if !out_of_order.is_empty() {
            out_of_order.extend(std::mem::take(&mut set).spans());
            out_of_order.sort_unstable();
            for span in out_of_order {
                set.insert(span);
            }
        }
        set
    }
}

impl fmt::Debug for AddrSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.spans()).finish()
    }
}
