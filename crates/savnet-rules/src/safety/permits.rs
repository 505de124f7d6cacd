//! A set of addresses that loosens at once, and tightens only after a delay.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use savnet_codec::Afi;

use crate::addresses::SpanMap;
use crate::{AddrSet, Span};

/// Addresses of one family that began to wait at the same time.
#[derive(Debug)]
struct Batch {
    since: Instant,
    addresses: AddrSet,
}

#[derive(Debug, Default)]
struct Queue {
    /// The oldest comes first.
    batches: VecDeque<Batch>,
    /// How many spans all batches have.
    spans: usize,
}

/// The addresses that the data plane permits: those that the rules permit now, and those that the
/// rules permitted lately.
#[derive(Debug, Default)]
pub(super) struct Permits {
    permitted: AddrSet,
    /// The part of `permitted` that the rules deny, with the time since which they have done so.
    waiting: SpanMap<Instant>,
    /// By AFI: `waiting` in the order of time. An address that is permitted again is not taken out
    /// of its batch, so a batch counts only where `waiting` still agrees with it.
    queues: [Queue; 2],
    /// Where `permitted` has changed since the last edit for the data plane.
    pub(super) touched: AddrSet,
}

impl Permits {
    pub(super) fn new(permitted: AddrSet) -> Self {
        Self { permitted, touched: AddrSet::everything(), ..Self::default() }
    }

    pub(super) fn permitted(&self) -> &AddrSet {
        &self.permitted
    }

    pub(super) fn loosen(&mut self, permitted: &AddrSet) {
        let gained = permitted.difference(&self.permitted);
        self.permitted.extend(gained.spans());
        self.touched.extend(gained.spans());
        for span in permitted.spans() {
            self.waiting.remove(span);
        }
    }

    /// Call this when the rules permit exactly `permitted` within `windows`. The rest of `windows`
    /// begins to wait, unless it waits or is denied already.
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

        for afi in Afi::ALL {
            self.compact_queue(afi);
        }
    }

    fn start_waiting(&mut self, addresses: &AddrSet, now: Instant) {
        for span in addresses.spans() {
            self.waiting.insert(span, now);
        }
        for afi in Afi::ALL {
            let spans = addresses.span_count(afi);
            if spans > 0 {
                let addresses = addresses.within(Span::all(afi)).collect();
                let queue = &mut self.queues[afi as usize];
                queue.batches.push_back(Batch { since: now, addresses });
                queue.spans += spans;
            }
        }
    }

    /// Rebuilds a queue that is mostly outdated. A route that flaps while its list is held would
    /// otherwise grow the queue without end.
    fn compact_queue(&mut self, afi: Afi) {
        let queue = &mut self.queues[afi as usize];
        let waiting_spans = self.waiting.span_count(afi);
        if queue.spans <= 2 * waiting_spans + 64 {
            return;
        }
        let mut by_time = BTreeMap::<Instant, AddrSet>::new();
        for (span, since) in self.waiting.within(Span::all(afi)) {
            by_time.entry(since).or_default().insert(span);
        }
        let batches = by_time.into_iter().map(|(since, addresses)| Batch { since, addresses });
        *queue = Queue { batches: batches.collect(), spans: waiting_spans };
    }

    /// Permits all of a family, as if the rules had done so until now.
    pub(super) fn open(&mut self, afi: Afi, now: Instant) {
        let denied: AddrSet = self.permitted.gaps(Span::all(afi)).collect();
        self.loosen(&denied);
        self.start_waiting(&denied, now);
    }

    /// Denies the addresses that have waited since `cutoff` or longer.
    pub(super) fn tighten(&mut self, afi: Afi, cutoff: Instant) {
        let queue = &mut self.queues[afi as usize];
        let mut due = Vec::new();
        while let Some(batch) = queue.batches.pop_front_if(|batch| batch.since <= cutoff) {
            queue.spans -= batch.addresses.span_count(afi);
            for window in batch.addresses.spans() {
                for (span, since) in self.waiting.within(window) {
                    if since == batch.since {
                        due.push(span);
                    }
                }
            }
        }

        for &span in &due {
            self.waiting.remove(span);
            self.permitted.remove(span);
        }
        self.touched.extend(due);
    }

    /// When the longest wait began, or a little earlier.
    pub(super) fn oldest(&self, afi: Afi) -> Option<Instant> {
        self.queues[afi as usize].batches.front().map(|batch| batch.since)
    }

    pub(super) fn waiting_spans(&self) -> usize {
        Afi::ALL.into_iter().map(|afi| self.waiting.span_count(afi)).sum()
    }

    pub(super) fn waiting_addresses(&self, afi: Afi) -> u128 {
        self.waiting.size(afi)
    }
}
