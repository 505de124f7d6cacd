//! Links, addresses and routes, read by netlink and followed as they change.

mod bgp_sample;
mod event;
mod links;
#[cfg(test)]
mod tests;
mod view;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_netlink::{Message, Socket, Writer};
use savnet_rules::{Fact, InterfaceName, Link, Policy, Rules};

use self::event::{Event, RTM_GETNEXTHOP};
use self::view::{Reported, View};

const RTNLGRP_NEXTHOP: u32 = 32;
const RECEIVE_BUFFER: usize = 8 << 20;
const MAX_IPV6_PASSES: usize = 8;
/// How many notifications may wait for the end of a dump, and how many make one update.
const MAX_DEFERRED: usize = 500_000;
const MAX_BATCH: usize = 10_000;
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
    reported: Reported,
    health: Health,
    next_dump: Instant,
    pause: Duration,
}

impl Watcher {
    pub fn open(policy: Policy) -> io::Result<Self> {
        let notifications = Socket::route()?;
        notifications.grow_receive_buffer(RECEIVE_BUFFER)?;
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            RTNLGRP_NEXTHOP,
        ];
        groups.into_iter().try_for_each(|group| notifications.subscribe(group))?;
        let policy = Arc::new(policy);
        Ok(Self {
            view: View::new(policy.clone()),
            policy,
            notifications,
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
    pub fn poll(&mut self, timeout: Duration) -> Vec<Change> {
        let wants_dump = self.view.in_doubt || !self.health.whole;
        let until_dump = self.next_dump.saturating_duration_since(Instant::now());
        if wants_dump && until_dump.is_zero() {
            self.dump();
        } else {
            self.notifications.wait(if wants_dump { timeout.min(until_dump) } else { timeout });
            let mut events = Vec::new();
            if let Err(error) = drain(&mut self.notifications, &mut events, MAX_BATCH) {
                tracing::info!(
                    "lost track of the kernel's routes, and will read them again: {error}"
                );
                self.health.overruns += 1;
                self.view.in_doubt = true;
            }
            events.into_iter().for_each(|event| self.view.apply(event));
        }
        self.view.report(&mut self.reported, !self.health.whole)
    }

    fn dump(&mut self) {
        let started = Instant::now();
        // The dump supersedes what is queued. The queue is finite, the churn may not be.
        for _ in 0..MAX_DEFERRED {
            if let Ok(false) = self.notifications.try_receive(|_| Ok(())) {
                break;
            }
        }
        self.view = View::new(self.policy.clone());
        let outcome = self.load();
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
        self.next_dump = Instant::now() + self.pause.max(started.elapsed() * 3);
    }

    /// Loads all that can be read, and returns the first error.
    fn load(&mut self) -> io::Result<()> {
        let (mut socket, mut deferred) = (Socket::route()?, Vec::new());
        // The link dump takes the kernel's lock, so a change that we were told of is complete.
        let mut outcome = self.load_table(&mut socket, libc::RTM_GETLINK, &[0; 16], &mut deferred);
        self.view.links_loaded();
        for (table, header) in [
            (libc::RTM_GETADDR, &[0; 8][..]),
            (RTM_GETNEXTHOP, &[0; 8]),
            (libc::RTM_GETROUTE, &[0; 12]),
        ] {
            outcome = outcome.and(self.load_table(&mut socket, table, header, &mut deferred));
        }
        // The kernel resumes an IPv6 dump by counting, so a deletion makes it skip other routes, and
        // it does not say so. Further passes fill in what was skipped, until one finds nothing new.
        let (mut seen, mut held) = (0, None);
        for _ in 0..MAX_IPV6_PASSES {
            let disturbed = deferred[seen..].iter().any(Event::removes_ipv6_route);
            if !disturbed || held.replace(self.view.route_count()) == held {
                break;
            }
            seen = deferred.len();
            let header = [libc::AF_INET6 as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
            outcome = outcome.and(self.load_table(
                &mut socket,
                libc::RTM_GETROUTE,
                &header,
                &mut deferred,
            ));
        }
        deferred.into_iter().for_each(|event| self.view.apply(event));
        outcome
    }

    /// Dumps one table into the view. Notifications that arrive meanwhile go to `deferred`.
    fn load_table(
        &mut self,
        socket: &mut Socket,
        table: u16,
        header: &[u8],
        deferred: &mut Vec<Event>,
    ) -> io::Result<()> {
        let mut defer = || match drain(&mut self.notifications, deferred, MAX_DEFERRED)? {
            true => Err(io::Error::other("the routes change faster than they can be read")),
            false => Ok(()),
        };
        let (mut request, mut entries) = (Writer::default(), 0_usize);
        request.message(table, libc::NLM_F_DUMP as u16, header, |_| {});
        let dumped = socket.dump(request.as_bytes(), |message| {
            Event::parse(message)?.into_iter().for_each(|event| self.view.load(event));
            entries += 1;
            // Emptying the other socket now and then keeps it from overrunning.
            if entries % 256 == 0 { defer() } else { Ok(()) }
        });
        dumped.and(defer())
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

/// Reads waiting notifications until `events` holds `limit`, and returns whether it does.
fn drain(socket: &mut Socket, events: &mut Vec<Event>, limit: usize) -> io::Result<bool> {
    while events.len() < limit {
        if !socket.try_receive(|message| Event::parse(message).map(|event| events.extend(event)))? {
            return Ok(false);
        }
    }
    Ok(true)
}
