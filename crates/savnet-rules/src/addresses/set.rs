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

    pub fn is_empty(&self) -> bool {
        Afi::ALL.into_iter().all(|afi| self.span_count(afi) == 0)
    }

    pub fn span_count(&self, afi: Afi) -> usize {
        self.0.span_count(afi)
    }

    /// How many addresses of `afi` the set holds; for all of IPv6, one less.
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

    /// In order, IPv4 first.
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
        let mut next = Some(window.first);
        self.within(window).map(Some).chain([None]).filter_map(move |span| {
            let first =
                std::mem::replace(&mut next, span.and_then(|span| span.last.checked_add(1)))?;
            let last = span.map_or(Some(window.last), |span| span.first.checked_sub(1))?;
            Span::new(window.afi, first, last)
        })
    }

    pub fn insert(&mut self, span: impl Into<Span>) {
        self.0.insert(span.into(), ());
    }

    pub fn remove(&mut self, span: impl Into<Span>) {
        self.0.remove(span.into());
    }

    pub fn remove_all<S: Into<Span>>(&mut self, spans: impl IntoIterator<Item = S>) {
        spans.into_iter().for_each(|span| self.remove(span));
    }

    /// Within `windows`, makes the set equal to `new`, which must lie there. Returns what changed.
    pub(crate) fn replace_within(&mut self, windows: &Self, new: &Self) -> Self {
        let old = self.intersection(windows);
        let (gone, mut changed) = (old.difference(new), new.difference(&old));
        self.remove_all(gone.spans());
        self.extend(changed.spans());
        changed.extend(gone.spans());
        changed
    }

    pub fn complement(&self) -> Self {
        Afi::ALL.into_iter().flat_map(|afi| self.gaps(Span::all(afi))).collect()
    }

    /// Costs time in proportion to `windows` and the result, however large this set is.
    pub fn intersection(&self, windows: &Self) -> Self {
        windows.spans().flat_map(|window| self.within(window)).collect()
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.spans().flat_map(|span| other.gaps(span)).collect()
    }

    /// The addresses that are in exactly one of the two sets.
    pub fn symmetric_difference(&self, other: &Self) -> Self {
        let ours = self.spans().flat_map(|span| other.gaps(span));
        ours.chain(other.spans().flat_map(|span| self.gaps(span))).collect()
    }
}

impl<S: Into<Span>> Extend<S> for AddrSet {
    fn extend<I: IntoIterator<Item = S>>(&mut self, spans: I) {
        if self.is_empty() {
            *self = spans.into_iter().collect();
        } else {
            spans.into_iter().for_each(|span| self.insert(span));
        }
    }
}

impl<S: Into<Span>> FromIterator<S> for AddrSet {
    fn from_iter<I: IntoIterator<Item = S>>(spans: I) -> Self {
        let mut spans: Vec<Span> = spans.into_iter().map(Into::into).collect();
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let joins = next.afi == kept.afi && next.first <= kept.last.saturating_add(1);
            if joins {
                kept.last = kept.last.max(next.last);
            }
            joins
        });
        Self(SpanMap::from_sorted(&spans, ()))
    }
}

impl fmt::Debug for AddrSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.spans()).finish()
    }
}
