//! A fresh reading of the kernel's tables, in steps between which the old view stays current.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use savnet_netlink::{Socket, Writer};
use savnet_rules::Policy;

use super::ask;
use super::event::Event;
use super::parse::{self, RTM_GETNEXTHOP};
use super::view::View;

const MAX_IPV6_PASSES: usize = 8;
/// How many notifications may wait for the end of a dump.
const MAX_DEFERRED: usize = 500_000;
/// How many lookups a dump spends on the routes that multipath routes may conceal.
const MAX_PROBES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Table {
    Links,
    Addresses,
    Nexthops,
    Routes,
    Ipv6Routes,
}

impl Table {
    fn request(self) -> Writer {
        let ipv6 = [libc::AF_INET6 as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let (kind, header) = match self {
            Self::Links => (libc::RTM_GETLINK, &[0; 16][..]),
            Self::Addresses => (libc::RTM_GETADDR, &[0; 8][..]),
            Self::Nexthops => (RTM_GETNEXTHOP, &[0; 8][..]),
            Self::Routes => (libc::RTM_GETROUTE, &[0; 12][..]),
            Self::Ipv6Routes => (libc::RTM_GETROUTE, &ipv6[..]),
        };
        let mut request = Writer::default();
        request.message(kind, libc::NLM_F_DUMP as u16, header, |_| {});
        request
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DumpState {
    Running,
    Finished,
}

#[derive(Debug)]
pub(super) struct Dump {
    pub(super) started: Instant,
    socket: Socket,
    table: Table,
    view: View,
    deferred: Vec<Event>,
    /// The first error. The dump goes on after it, and reads all that it can.
    outcome: io::Result<()>,
    /// Whether an IPv6 route has been removed since the last pass over the routes began.
    ipv6_disturbed: bool,
    /// How many routes the view had after each pass so far.
    route_counts: Vec<usize>,
}

impl Dump {
    /// Every notification that is older than this call must have been read.
    pub(super) fn start(policy: Arc<Policy>) -> io::Result<Self> {
        // The link dump takes the kernel's lock, so a change that we were told of is complete.
        let table = Table::Links;
        let mut socket = Socket::route()?;
        socket.start_dump(table.request().as_bytes())?;
        Ok(Self {
            started: Instant::now(),
            socket,
            table,
            view: View::new(policy),
            deferred: Vec::new(),
            outcome: Ok(()),
            ipv6_disturbed: false,
            route_counts: Vec::new(),
        })
    }

    /// Keeps notifications that came during the dump, for the new view.
    pub(super) fn defer(&mut self, events: &[Event]) {
        if events.iter().any(Event::removes_ipv6_route) {
            self.ipv6_disturbed = true;
        }
        if self.deferred.len() < MAX_DEFERRED {
            self.deferred.extend_from_slice(events);
        } else {
            self.fail(io::Error::other("the routes change faster than they can be read"));
        }
    }

    pub(super) fn fail(&mut self, error: io::Error) {
        if self.outcome.is_ok() {
            self.outcome = Err(error);
        }
    }

    /// Reads one datagram, and then calls `take_notifications`, which must [defer](Self::defer) the
    /// notifications that have come so far.
    pub(super) fn step(&mut self, take_notifications: impl FnOnce(&mut Self)) -> DumpState {
        let table_ended = self.socket.continue_dump(&mut self.outcome, |message| {
            if let Some(event) = parse::event(message)? {
                self.view.load(event);
            }
            Ok(())
        });
        take_notifications(self);

        let state = match table_ended {
            Ok(true) => self.start_next_table(),
            Ok(false) => Ok(DumpState::Running),
            Err(error) => Err(error),
        };
        state.unwrap_or_else(|error| {
            self.fail(error);
            DumpState::Finished
        })
    }

    fn start_next_table(&mut self) -> io::Result<DumpState> {
        let finished = self.table;
        self.table = match finished {
            Table::Links => {
                self.view.links_loaded();
                Table::Addresses
            }
            Table::Addresses => Table::Nexthops,
            Table::Nexthops => Table::Routes,
            Table::Routes | Table::Ipv6Routes if self.needs_ipv6_pass() => Table::Ipv6Routes,
            Table::Routes | Table::Ipv6Routes => {
                self.view.set_selectors(ask::selectors()?);
                self.find_concealed_routes();
                return Ok(DumpState::Finished);
            }
        };
        self.socket.start_dump(self.table.request().as_bytes())?;
        Ok(DumpState::Running)
    }

    /// The kernel resumes an IPv6 dump by counting, so a deletion makes it skip other routes, and it
    /// does not say so. Further passes fill in what was skipped, until one finds nothing new.
    fn needs_ipv6_pass(&mut self) -> bool {
        let count = self.view.route_count();
        let found_more = self.route_counts.last() != Some(&count);
        self.route_counts.push(count);
        let was_disturbed = std::mem::take(&mut self.ipv6_disturbed);
        was_disturbed && found_more && self.route_counts.len() <= MAX_IPV6_PASSES
    }

    /// A lookup that names a link finds a route that the dump left out. If these lookups miss a route,
    /// the dump that follows the removal of the multipath route finds it.
    fn find_concealed_routes(&mut self) {
        let keys = self.view.dump_triggers.concealing_routes.iter();
        let probes = keys.flat_map(|&key| self.view.links.edges().map(move |link| (key, link)));
        for (key, link) in Vec::from_iter(probes.take(MAX_PROBES)) {
            let found = ask::best_route(&mut self.socket, key.destination.broadcast(), Some(link));
            if let Ok(Some(route)) = found
                && route.key == key
                && route.hops.iter().all(|hop| hop.gateway.is_none())
            {
                self.view.add_route(&route);
            }
        }
    }

    pub(super) fn finish(mut self) -> (View, io::Result<()>) {
        self.view.replay(self.deferred);
        (self.view, self.outcome)
    }
}
