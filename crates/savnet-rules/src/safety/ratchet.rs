//! Loosen at once, tighten late.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use savnet_codec::Afi;

use crate::addresses::SpanMap;
use crate::{AddrSet, Span};

/// The addresses that the data plane permits: those that the rules permit, and those that they
/// permitted lately.
#[derive(Debug, Default)]
pub(super) struct Ratchet {
    pub(super) permitted: AddrSet,
    /// The part of `permitted` that the rules deny, with when they began to.
    waiting: SpanMap<Instant>,
    /// The same by AFI, oldest first. An entry counts only where `waiting` still agrees with it.
    queues: [VecDeque<(Instant, AddrSet)>; 2],
    /// By AFI: how many spans its queue has.
    queued: [usize; 2],
    /// Where `permitted` changed since the data plane was last told.
    pub(super) touched: AddrSet,
}

impl Ratchet {
    pub(super) fn new(permitted: AddrSet) -> Self {
        Self { permitted, touched: AddrSet::everything(), ..Self::default() }
    }

    pub(super) fn loosen(&mut self, permitted: &AddrSet) {
        let gained = permitted.difference(&self.permitted);
        self.permitted.extend(gained.spans());
        self.touched.extend(gained.spans());
        for span in permitted.spans() {
            self.waiting.remove(span);
        }
    }

    /// Of `windows`, the rules now permit exactly `permitted`.
    pub(super) fn follow(&mut self, windows: &AddrSet, permitted: &AddrSet, now: Instant) {
        let lost = windows.difference(permitted).intersection(&self.permitted);
        let mut already_waiting = AddrSet::default();
        for window in lost.spans() {
            for (span, _) in self.waiting.within(window) {
                already_waiting.insert(span);
            }
        }
        self.start_waiting(&lost.difference(&already_waiting), now);
        self.loosen(permitted);
        // A route that flaps while nothing is released would grow a queue without end.
        for afi in Afi::ALL {
            if self.queued[afi as usize] > 2 * self.waiting.span_count(afi) + 64 {
                let mut by_time = BTreeMap::<_, AddrSet>::new();
                for (span, since) in self.waiting.within(Span::all(afi)) {
                    by_time.entry(since).or_default().insert(span);
                }
                self.queues[afi as usize] = by_time.into_iter().collect();
                self.queued[afi as usize] = self.waiting.span_count(afi);
            }
        }
    }

    fn start_waiting(&mut self, addresses: &AddrSet, now: Instant) {
        for span in addresses.spans() {
            self.waiting.insert(span, now);
        }
        for afi in Afi::ALL.into_iter().filter(|&afi| addresses.span_count(afi) > 0) {
            self.queues[afi as usize].push_back((now, addresses.within(Span::all(afi)).collect()));
            self.queued[afi as usize] += addresses.span_count(afi);
        }
    }

    /// Permits a whole family, as if the rules had done so until now.
    pub(super) fn open(&mut self, afi: Afi, now: Instant) {
        let denied: AddrSet = self.permitted.gaps(Span::all(afi)).collect();
        self.loosen(&denied);
        self.start_waiting(&denied, now);
    }

    /// Denies what the rules have denied since `cutoff` or earlier.
    pub(super) fn release(&mut self, afi: Afi, cutoff: Instant) {
        let (queue, mut due) = (&mut self.queues[afi as usize], Vec::new());
        while let Some((since, addresses)) = queue.pop_front_if(|(since, _)| *since <= cutoff) {
            self.queued[afi as usize] -= addresses.span_count(afi);
            let waiting = addresses.spans().flat_map(|span| self.waiting.within(span));
            due.extend(waiting.filter(|(_, at)| *at == since).map(|(span, _)| span));
        }
        for &span in &due {
            self.waiting.remove(span);
            self.permitted.remove(span);
        }
        self.touched.extend(due);
    }

    /// When the longest wait began, or a little earlier.
    pub(super) fn oldest(&self, afi: Afi) -> Option<Instant> {
        self.queues[afi as usize].front().map(|(since, _)| *since)
    }

    pub(super) fn waiting_spans(&self) -> usize {
        Afi::ALL.into_iter().map(|afi| self.waiting.span_count(afi)).sum()
    }

    pub(super) fn waiting_addresses(&self, afi: Afi) -> u128 {
        self.waiting.size(afi)
    }
}
