//! Numbered packets that flow while a fault runs its course.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use savnet_lab::{Lab, Receiver, Sender, wait_for};

const PORT: u16 = 9100;
/// This bit is set in the number of a spoofed packet.
const SPOOFED: u64 = 1 << 63;
/// At one round a millisecond, this outlasts any fault.
const MAX_ROUNDS: usize = 600_000;

/// Packets that a node sends out of one of its interfaces.
#[derive(Debug)]
struct Flow {
    node: &'static str,
    interface: &'static str,
    source: &'static str,
    destination: &'static str,
}

const fn flow(
    node: &'static str,
    interface: &'static str,
    source: &'static str,
    destination: &'static str,
) -> Flow {
    Flow { node, interface, source, destination }
}

const LEGITIMATE_FLOWS: [Flow; 6] = [
    // The asymmetric path: router 1 knows this prefix only from router 2's SPA.
    flow("customer2", "up1", "10.2.2.9", "203.0.113.1"),
    flow("customer2", "up1", "2001:db8:2:2::9", "3fff:5::1"),
    // Bicone exempts the first source because of its route, and the second because of a ROA.
    flow("customer3", "up", "172.17.0.9", "203.0.113.1"),
    flow("customer3", "up", "172.18.16.9", "203.0.113.1"),
    flow("internet", "down5", "203.0.113.9", "10.1.1.1"),
    flow("internet", "down5", "192.0.2.53", "10.1.1.1"),
];

const SPOOFED_FLOWS: [Flow; 4] = [
    flow("customer2", "up1", "10.4.0.9", "203.0.113.1"),
    flow("customer2", "up2", "2001:db8:4::9", "3fff:5::1"),
    flow("customer3", "up", "172.20.0.9", "203.0.113.1"),
    flow("internet", "down5", "10.2.2.9", "10.1.1.1"),
];

#[derive(Debug, Clone, Copy, Default)]
pub struct Count {
    pub sent: u64,
    pub lost: u64,
    pub spoofed_sent: u64,
    pub spoofed_passed: u64,
}

#[derive(Debug)]
pub(super) struct Traffic {
    /// The sender and the destination of each flow.
    legitimate: Vec<(Sender, SocketAddr)>,
    spoofed: Vec<(Sender, SocketAddr)>,
    receivers: [Receiver; 2],
}

/// Ends the traffic even if the fault panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Traffic {
    pub(super) fn new(lab: &Lab) -> Self {
        let open = |flow: Flow| {
            let source = flow.source.parse().unwrap();
            let sender = Sender::new(lab.namespace(flow.node), flow.interface, source).unwrap();
            (sender, SocketAddr::new(flow.destination.parse().unwrap(), PORT))
        };
        Self {
            legitimate: LEGITIMATE_FLOWS.map(open).into(),
            spoofed: SPOOFED_FLOWS.map(open).into(),
            receivers: ["internet", "customer1"]
                .map(|node| Receiver::new(lab.namespace(node), PORT).unwrap()),
        }
    }

    pub(super) fn during(&self, fault: impl FnOnce()) -> Count {
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let sending = scope.spawn(|| self.send_until(&done));
            let stop = Stop(&done);
            fault();
            drop(stop);
            sending.join().unwrap()
        })
    }

    fn send_until(&self, done: &AtomicBool) -> Count {
        let mut count = Count::default();
        let mut underway = BTreeSet::new();
        for _ in 0..MAX_ROUNDS {
            if done.load(Ordering::Relaxed) {
                break;
            }
            for (sender, to) in &self.legitimate {
                count.sent += 1;
                underway.insert(count.sent);
                sender.send(count.sent, *to).unwrap();
            }
            for (sender, to) in &self.spoofed {
                count.spoofed_sent += 1;
                sender.send(count.spoofed_sent | SPOOFED, *to).unwrap();
            }
            self.receive(&mut count, &mut underway);
            std::thread::sleep(Duration::from_millis(1));
        }

        // What has not arrived when the wait gives up is lost.
        _ = wait_for("the last packets", || {
            self.receive(&mut count, &mut underway);
            Ok(underway.is_empty().then_some(()))
        });
        Count { lost: underway.len() as u64, ..count }
    }

    /// Counts the spoofed packets that have arrived, and takes the legitimate ones out of `underway`.
    fn receive(&self, count: &mut Count, underway: &mut BTreeSet<u64>) {
        for number in self.receivers.iter().flat_map(Receiver::drain) {
            if number & SPOOFED != 0 {
                count.spoofed_passed += 1;
            } else {
                underway.remove(&number);
            }
        }
    }
}
