//! The properties that hold after every step, and once the faults have ended.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{InterfaceName, Span};

use super::route_feed::Trouble;
use super::router::{CacheTrouble, Router};
use super::world::{ACL_LINK, Announced, UPLINK, name};
use crate::Violation;

/// Longer than the kernel check's grace, and than the first answer of a cache.
const CALM: Duration = Duration::from_secs(12);
/// `startup_wait`, and a little.
const START: Duration = Duration::from_secs(132);
/// The longest `tighten_delay`, the time between two checks, and a little.
const DELAY: Duration = Duration::from_secs(36);

#[derive(Debug, Clone, Copy)]
struct Record {
    legitimate_since: Instant,
    /// Whether the feeds have ever shown it.
    delivered: bool,
}

#[derive(Debug)]
pub(super) struct Judge {
    /// A prefix that moves to the customer's other link is a new source, since a feed may pass on
    /// only half of that change.
    sources: BTreeMap<(InterfaceName, IpNet), (Announced, Record)>,
    /// When a route feed, and when a cache, was last in trouble or had something left to say.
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
        for (link, prefix, announced) in router.world.sources() {
            let kept = old.get(&(link, prefix)).copied().filter(|it| it.0 == announced);
            let new = Record { legitimate_since: router.now, delivered: false };
            self.sources.insert((link, prefix), kept.unwrap_or((announced, new)));
        }
    }

    /// Whether the daemon has had each feed's complete data just now, so that it knows its size.
    pub(super) fn has_seen_every_feed(&self, router: &Router) -> bool {
        router.now >= self.routes_troubled.max(self.rpki_troubled).max(router.started) + CALM
    }

    pub(super) fn check(&mut self, router: &Router) -> Result<(), Violation> {
        let now = router.now;
        if router.feeds.iter().any(|feed| feed.trouble.is_some() || !feed.outbox.is_empty()) {
            self.routes_troubled = now;
        }
        if router.caches.iter().any(|cache| cache.trouble.is_some()) {
            self.rpki_troubled = now;
        }
        let calm_since = self.routes_troubled.max(self.rpki_troubled).max(router.started);
        for (&(link, prefix), (announced, record)) in &mut self.sources {
            record.delivered |= now >= calm_since.max(record.legitimate_since) + CALM;
            // The kernel's routes show a customer's new prefix even while every feed is silent.
            let is_routed = router.has_kernel
                && link != name(UPLINK)
                && *announced != Announced::OnlyInRpki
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
        let (status, now) = (router.status(), router.now);
        let is_held = |link: InterfaceName| {
            status.interfaces.iter().any(|it| it.name == link.as_str() && it.held_back.is_some())
        };
        for (&link, filter) in &router.filters {
            let is_open = |afi| filter.permitted.contains(Span::all(afi));
            // A new blocklist is empty for its first delay, which shows as ranges that wait.
            let mut lists = status.interfaces.iter().filter(|it| it.name == link.as_str());
            let waits = filter.settings.enforced
                && lists.any(|it| it.list == "block" && it.ranges_waiting > 0);
            if !waits
                && (!filter.settings.enforced || Afi::ALL.into_iter().any(is_open))
                && !is_held(link)
            {
                return Err(format!("a hold is not reported: {link} is open"));
            }
        }
        let is_noticed = |trouble| !matches!(trouble, Trouble::Stalled | Trouble::LacksIbgp);
        let lacks_routes = router.feeds[0].trouble.is_some_and(is_noticed);
        let lacks_cache = router.caches.iter().any(|it| it.trouble == Some(CacheTrouble::Down));
        if (lacks_routes || lacks_cache) && status.healthy {
            return Err("a loss is not reported: all is well".into());
        }

        let mut independent = Vec::new();
        if now >= router.started + DELAY {
            independent.push(name(ACL_LINK));
        }
        if now >= self.routes_troubled.max(router.started + START) + DELAY {
            let customers = router.world.customers.iter();
            independent.extend(customers.filter(|it| !it.method.uses_rpki()).map(|it| it.link));
        }
        match independent.into_iter().find(|&link| is_held(link)) {
            Some(link) => Err(format!("a list waits for a feed that it does not need: {link}")),
            None => Ok(()),
        }
    }
}

/// Some verdict that differs from the truth, or else some problem in the status.
pub(super) fn unsettled(router: &Router) -> Option<String> {
    let mut legitimate = router.world.sources().into_iter();
    let denied = legitimate.find(|&(link, prefix, _)| !router.passes(link, prefix));
    let passed = router.world.spoofed().into_iter().find(|&(link, it)| router.passes(link, it));
    (denied.map(|(link, prefix, _)| format!("{link} should pass {prefix}")))
        .or(passed.map(|(link, prefix)| format!("{link} should drop {prefix}")))
        .or_else(|| router.status().problems.first().cloned())
}
