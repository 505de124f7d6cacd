//! Numbered packets that flow while a fault runs its course.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use savnet_lab::{Lab, Receiver, Sender, wait_for};

const PORT: u16 = 9100;
const SPOOFED: u64 = 1 << 63;
/// At one round a millisecond, this outlasts any fault.
const MAX_ROUNDS: usize = 600_000;

/// From a node and out of its interface: a source, a destination, and whether it is legitimate.
const FLOWS: [(&str, &str, &str, &str, bool); 10] = [
    // The asymmetric path: router 1 knows this prefix only from router 2's SPA.
    ("customer2", "up1", "10.2.2.9", "203.0.113.1", true),
    ("customer2", "up1", "2001:db8:2:2::9", "3fff:5::1", true),
    // Through Bicone: one that its route spares, and one that a ROA does.
    ("customer3", "up", "172.17.0.9", "203.0.113.1", true),
    ("customer3", "up", "172.18.16.9", "203.0.113.1", true),
    ("internet", "down5", "203.0.113.9", "10.1.1.1", true),
    ("internet", "down5", "192.0.2.53", "10.1.1.1", true),
    ("customer2", "up1", "10.4.0.9", "203.0.113.1", false),
    ("customer2", "up2", "2001:db8:4::9", "3fff:5::1", false),
    ("customer3", "up", "172.20.0.9", "203.0.113.1", false),
    ("internet", "down5", "10.2.2.9", "10.1.1.1", false),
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
    senders: Vec<(Sender, IpAddr, bool)>,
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
        let sender = |(node, via, source, to, legitimate): (&str, &str, &str, &str, bool)| {
            (
                Sender::new(lab.namespace(node), via, source.parse().unwrap()).unwrap(),
                to.parse().unwrap(),
                legitimate,
            )
        };
        Self {
            senders: FLOWS.map(sender).into(),
            receivers: ["internet", "customer1"]
                .map(|node| Receiver::new(lab.namespace(node), PORT).unwrap()),
        }
    }

    pub(super) fn during(&self, fault: impl FnOnce()) -> Count {
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let (flow, stop) = (scope.spawn(|| self.flow(&done)), Stop(&done));
            fault();
            drop(stop);
            flow.join().unwrap()
        })
    }

    fn flow(&self, done: &AtomicBool) -> Count {
        let (mut count, mut underway) = (Count::default(), BTreeSet::new());
        let collect = |underway: &mut BTreeSet<u64>| {
            let arrived = self.receivers.iter().flat_map(Receiver::drain);
            arrived.filter(|number| !underway.remove(number) && number & SPOOFED != 0).count()
                as u64
        };
        for _ in (0..MAX_ROUNDS).take_while(|_| !done.load(Ordering::Relaxed)) {
            for (sender, to, legitimate) in &self.senders {
                let (counter, mark) = if *legitimate {
                    (&mut count.sent, 0)
                } else {
                    (&mut count.spoofed_sent, SPOOFED)
                };
                *counter += 1;
                underway.extend(legitimate.then_some(*counter));
                sender.send(*counter | mark, (*to, PORT).into()).unwrap();
            }
            count.spoofed_passed += collect(&mut underway);
            std::thread::sleep(Duration::from_millis(1));
        }
        // What has not arrived when the wait gives up is lost.
        _ = wait_for("the last packets", || {
            count.spoofed_passed += collect(&mut underway);
            Ok(underway.is_empty().then_some(()))
        });
        Count { lost: underway.len() as u64, ..count }
    }
}
