//! Links, addresses and routes, read by netlink and followed as they change.

mod ask;
mod bgp_sample;
mod dump;
mod event;
mod facts;
mod held;
mod links;
mod nexthops;
mod policy_routing;
#[cfg(test)]
mod tests;
mod view;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_netlink::{Message, Socket};
use savnet_rules::{Fact, InterfaceName, Link, Policy, Rules};

pub use self::ask::{RouteTo, route_to};
use self::dump::Dump;
use self::event::Event;
use self::facts::Reported;
use self::view::View;

const RTNLGRP_NEXTHOP: u32 = 32;
/// How many notifications make one update.
const MAX_BATCH: usize = 10_000;
/// More than the receive buffer holds.
const MAX_QUEUED_BATCHES: usize = 16;
/// To read more links' routes one link at a time would take about as long as a dump.
const MAX_UNREAD_LINKS: usize = 16;
/// The pause after a dump is this long at least, and doubles with each that fails.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// A change that concerns an interface of the policy.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    Link(InterfaceName, Option<Link>),
    Fact(Fact, bool),
}

impl Change {
    pub fn apply(self, rules: &mut Rules) {
        match self {
            Self::Link(name, link) => rules.handle_link(name, link),
            Self::Fact(fact, present) => rules.handle_fact(fact, present),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Whether the last dump was complete. Until one is, nothing is reported as gone.
    pub whole: bool,
    pub dumps: u64,
    /// How often notifications were lost or unreadable.
    pub overruns: u64,
}

/// Follows the network namespace in which it was opened. It keeps only the routes that concern the
/// policy's interfaces, and needs no privilege.
#[derive(Debug)]
pub struct Watcher {
    policy: Arc<Policy>,
    notifications: Socket,
    view: View,
    dump: Option<Dump>,
    reported: Reported,
    health: Health,
    next_dump: Instant,
    pause: Duration,
}

/// The socket on which it is told of changes.
impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

impl Watcher {
    /// How many bytes of notifications it asks the kernel to hold. Without CAP_NET_ADMIN it gets no more
    /// than `rmem_max`.
    pub const RECEIVE_BUFFER: usize = 8 << 20;

    pub fn open(policy: Policy) -> io::Result<Self> {
        let notifications = Socket::route()?;
        notifications.grow_receive_buffer(Self::RECEIVE_BUFFER)?;
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ];
        groups.into_iter().try_for_each(|group| notifications.subscribe(group))?;
        let policy = Arc::new(policy);
        Ok(Self {
            view: View::new(policy.clone()),
            policy,
            notifications,
            dump: None,
            reported: Reported::default(),
            health: Health::default(),
            next_dump: Instant::now(),
            pause: SHORTEST_PAUSE,
        })
    }

    pub fn health(&self) -> Health {
        self.health
    }

    /// Waits up to `timeout` for changes. The first call returns at once, with all that there is.
    ///
    /// Once a dump has begun, a call returns at its end, or earlier if there is a change to report.
    pub fn poll(&mut self, timeout: Duration) -> Vec<Change> {
        if self.dump.is_none() {
            let wants_dump = self.view.in_doubt || !self.health.whole;
            let until_dump = self.next_dump.saturating_duration_since(Instant::now());
            self.notifications.wait(if wants_dump { timeout.min(until_dump) } else { timeout });
            let is_drained = self.take_notifications(None);
            if wants_dump && until_dump.is_zero() {
                self.start_dump(is_drained);
            }
        }
        loop {
            if let Some(mut dump) = self.dump.take() {
                match dump.step(|dump| _ = self.take_notifications(Some(dump))) {
                    true => self.finish_dump(dump),
                    false => self.dump = Some(dump),
                }
            }
            // Before the first dump has ended, the view knows too little to say anything.
            let changes = if self.health.dumps > 0 { self.report() } else { Vec::new() };
            if self.dump.is_none() || !changes.is_empty() {
                return changes;
            }
        }
    }

    /// Applies a batch of notifications. Returns whether those were all.
    fn take_notifications(&mut self, mut dump: Option<&mut Dump>) -> bool {
        let mut events = Vec::new();
        let is_full = drain(&mut self.notifications, &mut events).unwrap_or_else(|error| {
            tracing::info!("lost track of the kernel's routes, and will read them again: {error}");
            self.health.overruns += 1;
            self.view.in_doubt = true;
            if let Some(dump) = &mut dump {
                dump.fail(error);
            }
            true
        });
        if let Some(dump) = dump {
            dump.defer(&events);
        }
        events.into_iter().for_each(|event| self.view.apply(event));
        !is_full
    }

    fn report(&mut self) -> Vec<Change> {
        // Whatever fails here is mended by a dump.
        for link in std::mem::take(&mut self.view.unread_links).into_iter().take(MAX_UNREAD_LINKS) {
            _ = ask::routes_out_of(link, |route| self.view.add_route(route));
        }
        if std::mem::take(&mut self.view.rules_outdated) {
            match ask::selectors() {
                Ok(selectors) => self.view.set_selectors(selectors),
                Err(_) => self.view.in_doubt = true,
            }
        }
        self.view.report(&mut self.reported, !self.health.whole)
    }

    fn start_dump(&mut self, mut is_drained: bool) {
        // The dump supersedes what is queued. The queue is finite, the churn may not be.
        for _ in 0..MAX_QUEUED_BATCHES {
            is_drained = is_drained || self.take_notifications(None);
        }
        match Dump::start(self.policy.clone()) {
            Ok(dump) => self.dump = Some(dump),
            Err(error) => self.note_dump(Err(error), Duration::ZERO),
        }
    }

    fn finish_dump(&mut self, dump: Dump) {
        let took = dump.started.elapsed();
        let (view, outcome) = dump.finish();
        self.view = view;
        self.note_dump(outcome, took);
    }

    fn note_dump(&mut self, outcome: io::Result<()>, took: Duration) {
        self.health.dumps += 1;
        self.health.whole = outcome.is_ok();
        self.pause = match outcome {
            Ok(()) => SHORTEST_PAUSE,
            Err(error) => {
                tracing::warn!(
                    "read only part of the kernel's routes, and will try again: {error}"
                );
                (self.pause * 2).min(LONGEST_PAUSE)
            }
        };
        // Dumps take at most a quarter of the time.
        self.next_dump = Instant::now() + self.pause.max(took * 3);
    }
}

/// The changes that a stream of notifications causes. For the fuzzer.
#[doc(hidden)]
pub fn replay(policy: Policy, notifications: &[u8]) -> Vec<Change> {
    let (mut view, mut reported) = (View::new(Arc::new(policy)), Reported::default());
    let events =
        Message::all(notifications).filter_map(|message| Event::parse(message.ok()?).ok()?);
    let changes = |event| {
        view.apply(event);
        view.report(&mut reported, false)
    };
    events.flat_map(changes).collect()
}

/// Reads waiting notifications until `events` holds a batch, and returns whether it does.
fn drain(socket: &mut Socket, events: &mut Vec<Event>) -> io::Result<bool> {
    while events.len() < MAX_BATCH {
        if !socket.try_receive(|message| Event::parse(message).map(|event| events.extend(event)))? {
            return Ok(false);
        }
    }
    Ok(true)
}
