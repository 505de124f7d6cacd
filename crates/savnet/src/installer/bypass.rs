//! Notices a link whose packets do not reach its filter, whatever takes them away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use savnet_rules::{Counters, InterfaceName};

use super::protocol::FilterSummary;

/// How long packets are added up. ARP and the like do not reach a filter, but are too few to matter.
const WINDOW: Duration = Duration::from_secs(10);
const ENOUGH_PACKETS: u64 = 50;
/// The kernel merges up to 64 received packets into one before a filter sees them.
const MOST_MERGED: u64 = 100;

/// How often the counters are read if no client asks. That takes the same share of a core with
/// any number of interfaces.
pub(super) fn pause(interfaces: usize) -> Duration {
    WINDOW * interfaces.div_ceil(100).max(1) as u32
}

#[derive(Debug, Clone, Copy)]
struct Reading {
    at: Instant,
    index: u32,
    received: u64,
    checked: u64,
}

#[derive(Debug, Clone, Copy)]
struct Watch {
    start: Reading,
    is_bypassed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Bypasses(BTreeMap<InterfaceName, Watch>);

impl Watch {
    fn observe(&mut self, now: Reading) {
        let received = now.received.saturating_sub(self.start.received);
        let checked = now.checked.saturating_sub(self.start.checked);
        if now.index != self.start.index {
            self.is_bypassed = false;
        } else if received >= ENOUGH_PACKETS {
            self.is_bypassed = checked * MOST_MERGED < received;
        } else if now.at < self.start.at + WINDOW {
            return;
        } else {
            self.is_bypassed &= checked == 0;
        }
        self.start = now;
    }
}

/// By link: the packets that it received, less those to a group.
fn received_packets(statistics: &str) -> BTreeMap<InterfaceName, u64> {
    let parse = |line: &str| {
        let (name, numbers) = line.split_once(':')?;
        let column = |n| numbers.split_whitespace().nth(n)?.parse::<u64>().ok();
        let (packets, multicast) = (column(1)?, column(7)?);
        Some((name.trim().parse().ok()?, packets.saturating_sub(multicast)))
    };
    statistics.lines().filter_map(parse).collect()
}

impl Bypasses {
    /// `counters` must have been read just now.
    pub(super) fn observe<'a>(
        &mut self,
        filters: impl Iterator<Item = &'a FilterSummary>,
        counters: &Counters,
    ) {
        let statistics = std::fs::read("/proc/net/dev").unwrap_or_default();
        let received = received_packets(&String::from_utf8_lossy(&statistics));
        let (at, mut old) = (Instant::now(), std::mem::take(&mut self.0));
        for FilterSummary { name, comparable_link, .. } in filters {
            let (Some(index), Some(&received), Some([ipv4, ipv6])) =
                (*comparable_link, received.get(name), counters.get(name))
            else {
                continue;
            };
            let now = Reading { at, index, received, checked: ipv4.checked + ipv6.checked };
            let mut watch = old.remove(name).unwrap_or(Watch { start: now, is_bypassed: false });
            watch.observe(now);
            self.0.insert(*name, watch);
        }
    }

    pub(super) fn interfaces(&self) -> impl Iterator<Item = InterfaceName> {
        self.0.iter().filter(|(_, watch)| watch.is_bypassed).map(|(&name, _)| name)
    }
}
