//! The clock, and TCP between the nodes.
//!
//! What one node sends to another arrives in order, and one write arrives in one piece. A link that
//! is cut tells neither end. It delivers what was sent meanwhile once it heals, as TCP would.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::Node;

/// A TCP connection, numbered in the order of dialling.
pub(crate) type Wire = u64;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Segment {
    Dial,
    Accept,
    Data(Vec<u8>),
    /// An orderly close, a reset, or the refusal of a dial.
    Close,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Packet {
    pub(crate) from: Node,
    pub(crate) to: Node,
    pub(crate) wire: Wire,
    pub(crate) segment: Segment,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    Packet(Packet),
    Timer(Node),
}

#[derive(Debug)]
pub(crate) struct Wires {
    pub(crate) now: Instant,
    /// The steps to come, ordered by time and then by the order in which they were scheduled.
    queue: BinaryHeap<Reverse<(Instant, u64, Step)>>,
    serial: u64,
    last_arrival: BTreeMap<(Node, Node), Instant>,
    /// Each cut link, with what waits to cross it.
    cuts: BTreeMap<(Node, Node), Vec<Packet>>,
    longest_delay: Duration,
    rng: Rng,
    pub(crate) in_flight: usize,
}

fn link(a: Node, b: Node) -> (Node, Node) {
    (a.min(b), a.max(b))
}

impl Wires {
    pub(crate) fn new(longest_delay: Duration, rng: Rng) -> Self {
        Self {
            now: Instant::now(),
            queue: BinaryHeap::new(),
            serial: 0,
            last_arrival: BTreeMap::new(),
            cuts: BTreeMap::new(),
            longest_delay,
            rng,
            in_flight: 0,
        }
    }

    pub(crate) fn dial(&mut self, from: Node, to: Node) -> Wire {
        self.serial += 1;
        let wire = self.serial;
        self.send(from, to, wire, Segment::Dial);
        wire
    }

    pub(crate) fn send(&mut self, from: Node, to: Node, wire: Wire, segment: Segment) {
        let packet = Packet { from, to, wire, segment };
        if let Some(waiting) = self.cuts.get_mut(&link(from, to)) {
            // A dial times out, so it is not delivered when the link heals.
            if packet.segment != Segment::Dial {
                waiting.push(packet);
            }
            return;
        }

        let arrival = self.last_arrival.entry((from, to)).or_insert(self.now);
        let at = (self.now + self.longest_delay.mul_f64(self.rng.f64())).max(*arrival);
        *arrival = at;
        self.in_flight += 1;
        self.schedule(at, Step::Packet(packet));
    }

    /// Answers a segment for an unknown connection with a reset, as a host does.
    pub(crate) fn refuse(&mut self, packet: &Packet) {
        if packet.segment != Segment::Close {
            self.send(packet.to, packet.from, packet.wire, Segment::Close);
        }
    }

    pub(crate) fn schedule(&mut self, at: Instant, step: Step) {
        self.serial += 1;
        self.queue.push(Reverse((at.max(self.now), self.serial, step)));
    }

    /// Moves the clock to the next step, or to `limit` if none comes by then.
    pub(crate) fn advance(&mut self, limit: Instant) -> Option<Step> {
        if self.queue.peek().is_none_or(|Reverse((at, ..))| *at > limit) {
            self.now = limit;
            return None;
        }
        let Reverse((at, _, step)) = self.queue.pop()?;
        self.now = at;
        if matches!(step, Step::Packet(_)) {
            self.in_flight -= 1;
        }
        Some(step)
    }

    pub(crate) fn cut(&mut self, a: Node, b: Node) {
        self.cuts.entry(link(a, b)).or_default();
    }

    pub(crate) fn heal(&mut self, a: Node, b: Node) {
        for packet in self.cuts.remove(&link(a, b)).into_iter().flatten() {
            self.send(packet.from, packet.to, packet.wire, packet.segment);
        }
    }

    pub(crate) fn is_cut(&self, a: Node, b: Node) -> bool {
        self.cuts.contains_key(&link(a, b))
    }

    pub(crate) fn cut_links(&self) -> Vec<(Node, Node)> {
        self.cuts.keys().copied().collect()
    }
}
