//! Reads the kernel's notifications, and decides when to dump its tables.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_netlink::{Message, Socket};
use savnet_rules::Policy;

use super::change::Change;
use super::dump::{Dump, DumpState};
use super::event::Event;
use super::facts::{Coverage, Reported};
use super::view::View;
use super::{ask, parse};

const RTNLGRP_NEXTHOP: u32 = 32;
/// How many notifications make one update.
const MAX_BATCH: usize = 10_000;
/// This many batches are more than the receive buffer holds.
const MAX_QUEUED_BATCHES: usize = 16;
/// Reading the routes of more links than this, one link at a time, takes about as long as a dump.
const MAX_UNREAD_LINKS: usize = 16;
/// The pause after a dump is this long at least, and doubles with each dump that fails.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// How well a [`Watcher`] has been able to follow the kernel.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Whether the last dump was complete. Until one is, nothing is reported as gone.
    pub whole: bool,
    pub dumps: u64,
    /// How often notifications were lost or unreadable.
    pub overruns: u64,
}

/// Whether more notifications may be waiting in the socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Backlog {
    Empty,
    Remaining,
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

/// The socket on which the watcher receives notifications.
impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

impl Watcher {
    /// How many bytes of notifications the watcher asks the kernel to queue. Without CAP_NET_ADMIN
    /// it gets no more than `rmem_max`.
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
        for group in groups {
            notifications.subscribe(group)?;
        }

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
            let wants_dump = self.view.outdated.everything || !self.health.whole;
            let until_dump = self.next_dump.saturating_duration_since(Instant::now());
            self.notifications.wait(if wants_dump { timeout.min(until_dump) } else { timeout });
            let backlog = self.take_notifications(None);
            if wants_dump && until_dump.is_zero() {
                self.start_dump(backlog);
            }
        }
        loop {
            if let Some(mut dump) = self.dump.take() {
                match dump.step(|dump| _ = self.take_notifications(Some(dump))) {
                    DumpState::Running => self.dump = Some(dump),
                    DumpState::Finished => self.finish_dump(dump),
                }
            }
            // Before the first dump has ended, the view knows too little to say anything.
            let changes = if self.health.dumps > 0 { self.report() } else { Vec::new() };
            if self.dump.is_none() || !changes.is_empty() {
                return changes;
            }
        }
    }

    /// Applies a batch of notifications to the view, and keeps them for a running dump.
    fn take_notifications(&mut self, mut dump: Option<&mut Dump>) -> Backlog {
        let mut events = Vec::new();
        let backlog = read_batch(&mut self.notifications, &mut events).unwrap_or_else(|error| {
            tracing::info!("lost track of the kernel's routes, and will read them again: {error}");
            self.health.overruns += 1;
            self.view.outdated.everything = true;
            if let Some(dump) = &mut dump {
                dump.fail(error);
            }
            Backlog::Remaining
        });
        if let Some(dump) = dump {
            dump.defer(&events);
        }
        for event in events {
            self.view.apply(event);
        }
        backlog
    }

    fn report(&mut self) -> Vec<Change> {
        let unread_links = std::mem::take(&mut self.view.outdated.links);
        for link in unread_links.into_iter().take(MAX_UNREAD_LINKS) {
            // A dump follows in any case, and repairs what fails here.
            _ = ask::routes_out_of(link, |route| self.view.add_route(route));
        }
        if std::mem::take(&mut self.view.outdated.rules) {
            match ask::selectors() {
                Ok(selectors) => self.view.set_selectors(selectors),
                Err(_) => self.view.outdated.everything = true,
            }
        }
        let coverage = if self.health.whole { Coverage::Complete } else { Coverage::Partial };
        self.view.report(&mut self.reported, coverage)
    }

    fn start_dump(&mut self, mut backlog: Backlog) {
        // Notifications that are older than the dump must be read before it starts. The loop has a
        // limit, since new ones may never stop coming.
        for _ in 0..MAX_QUEUED_BATCHES {
            if backlog == Backlog::Empty {
                break;
            }
            backlog = self.take_notifications(None);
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
    let mut view = View::new(Arc::new(policy));
    let mut reported = Reported::default();
    let mut changes = Vec::new();
    for message in Message::all(notifications) {
        if let Ok(Some(event)) = message.and_then(parse::event) {
            view.apply(event);
            changes.extend(view.report(&mut reported, Coverage::Complete));
        }
    }
    changes
}

/// Reads waiting notifications until `events` holds a batch, or none is left.
fn read_batch(socket: &mut Socket, events: &mut Vec<Event>) -> io::Result<Backlog> {
    while events.len() < MAX_BATCH {
        let received = socket.try_receive(|message| {
            if let Some(event) = parse::event(message)? {
                events.push(event);
            }
            Ok(())
        })?;
        if !received {
            return Ok(Backlog::Empty);
        }
    }
    Ok(Backlog::Remaining)
}
