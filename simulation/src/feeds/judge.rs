//! The properties that hold after every step, and once the faults have ended.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_engine::report::Status;
use savnet_rules::{InterfaceName, Span};

use super::route_feed::Trouble;
use super::router::{CacheTrouble, Router};
use super::world::{ACL_LINK, Announced, Source, UPLINK, name};
use crate::Violation;

/// Longer than the kernel check's grace, and than the first answer of a cache.
const CALM: Duration = Duration::from_secs(12);
/// `startup_wait`, and a little.
const START: Duration = Duration::from_secs(132);
/// The longest `tighten_delay`, the time between two checks, and a little.
const DELAY: Duration = Duration::from_secs(36);

#[derive(Debug, Clone, Copy)]
struct Record {
    announced: Announced,
    legitimate_since: Instant,
    /// Whether the feeds have ever shown the source.
    delivered: bool,
}

#[derive(Debug)]
pub(super) struct Judge {
    /// A prefix that moves to the customer's other link is a new source, since a feed may pass on
    /// only half of that change.
    sources: BTreeMap<(InterfaceName, IpNet), Record>,
    /// When a route feed, and when a cache, was last in trouble or had events left to deliver.
    routes_troubled: Instant,
    rpki_troubled: Instant,
    pub(super) sources_seen: u64,
    pub(super) sources_checked: u64,
}

impl Judge {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            sources: BTreeMap::new(),
            routes_troubled: now,
            rpki_troubled: now,
            sources_seen: 0,
            sources_checked: 0,
        }
    }

    pub(super) fn handle_world_changed(&mut self, router: &Router) {
        let old = std::mem::take(&mut self.sources);
        for Source { link, prefix, announced } in router.world.sources() {
            let kept =
                old.get(&(link, prefix)).copied().filter(|record| record.announced == announced);
            let new = Record { announced, legitimate_since: router.now, delivered: false };
            self.sources.insert((link, prefix), kept.unwrap_or(new));
        }
    }

    /// Whether the daemon has had each feed's complete data just now, so that it knows its size.
    pub(super) fn has_seen_every_feed(&self, router: &Router) -> bool {
        router.now >= self.calm_since(router) + CALM
    }

    fn calm_since(&self, router: &Router) -> Instant {
        self.routes_troubled.max(self.rpki_troubled).max(router.started)
    }

    pub(super) fn check(&mut self, router: &Router) -> Result<(), Violation> {
        let now = router.now;
        if router.feeds.iter().any(|feed| feed.trouble.is_some() || !feed.outbox.is_empty()) {
            self.routes_troubled = now;
        }
        if router.caches.iter().any(|cache| cache.trouble.is_some()) {
            self.rpki_troubled = now;
        }

        let calm_since = self.calm_since(router);
        for (&(link, prefix), record) in &mut self.sources {
            let announced = record.announced;
            if now >= calm_since.max(record.legitimate_since) + CALM {
                record.delivered = true;
            }
            // The kernel's routes show a customer's new prefix even while every feed is silent.
            let is_routed = router.has_kernel
                && link != name(UPLINK)
                && announced != Announced::OnlyInRpki
                && now >= (record.legitimate_since + CALM).max(router.started + START);
            let must_pass = record.delivered || is_routed;
            self.sources_seen += 1;
            self.sources_checked += u64::from(must_pass);
            if must_pass && !router.passes(link, prefix) {
                return Err(format!(
                    "a legitimate source is denied: {prefix} on {link} ({announced:?})"
                ));
            }
        }
        Ok(())
    }

    /// Call this when no fault has struck for a while.
    pub(super) fn check_status(&self, router: &Router) -> Result<(), Violation> {
        let status = router.status();
        check_open_lists_are_reported(router, &status)?;
        check_losses_are_reported(router, &status)?;
        self.check_independent_lists(router, &status)
    }

    /// A list must not be held because of a feed that its method does not use.
    fn check_independent_lists(&self, router: &Router, status: &Status) -> Result<(), Violation> {
        let mut independent = Vec::new();
        if router.now >= router.started + DELAY {
            independent.push(name(ACL_LINK));
        }
        if router.now >= self.routes_troubled.max(router.started + START) + DELAY {
            for customer in &router.world.customers {
                if !customer.method.uses_rpki() {
                    independent.push(customer.link);
                }
            }
        }
        match independent.into_iter().find(|&link| is_held(status, link)) {
            Some(link) => Err(format!("a list waits for a feed that it does not need: {link}")),
            None => Ok(()),
        }
    }
}

fn is_held(status: &Status, link: InterfaceName) -> bool {
    status.interfaces.iter().any(|list| list.name == link.as_str() && list.held_back.is_some())
}

/// A list that lets all of a family through must be shown as held.
fn check_open_lists_are_reported(router: &Router, status: &Status) -> Result<(), Violation> {
    for (&link, filter) in &router.filters {
        let permits_all = |afi| filter.permitted.contains(Span::all(afi));
        let is_open = !filter.settings.enforced || Afi::ALL.into_iter().any(permits_all);
        // A new blocklist is empty for its first delay, which shows as ranges that wait.
        let mut lists = status.interfaces.iter().filter(|list| list.name == link.as_str());
        let waits = filter.settings.enforced
            && lists.any(|list| list.list == "block" && list.ranges_waiting > 0);
        if is_open && !waits && !is_held(status, link) {
            return Err(format!("a hold is not reported: {link} is open"));
        }
    }
    Ok(())
}

fn check_losses_are_reported(router: &Router, status: &Status) -> Result<(), Violation> {
    let is_noticed = |trouble| !matches!(trouble, Trouble::Stalled | Trouble::LacksIbgp);
    let routes_are_missing = router.feeds[0].trouble.is_some_and(is_noticed);
    let cache_is_down = router.caches.iter().any(|cache| cache.trouble == Some(CacheTrouble::Down));
    if (routes_are_missing || cache_is_down) && status.healthy {
        return Err("a loss is not reported: all is well".into());
    }
    Ok(())
}

/// Describes a verdict that differs from the truth, or else a problem in the status.
pub(super) fn unsettled(router: &Router) -> Option<String> {
    for Source { link, prefix, .. } in router.world.sources() {
        if !router.passes(link, prefix) {
            return Some(format!("{link} should pass {prefix}"));
        }
    }
    for (link, prefix) in router.world.spoofed() {
        if router.passes(link, prefix) {
            return Some(format!("{link} should drop {prefix}"));
        }
    }
    router.status().problems.first().cloned()
}
