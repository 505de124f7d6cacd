//! A fresh reading of the kernel's tables, in steps between which the old view stays current.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use savnet_netlink::{Socket, Writer};
use savnet_rules::Policy;

use super::ask;
use super::event::{Event, RTM_GETNEXTHOP, Route};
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

#[derive(Debug)]
pub(super) struct Dump {
    pub(super) started: Instant,
    socket: Socket,
    table: Table,
    view: View,
    deferred: Vec<Event>,
    /// The first error. All that can be read is read in spite of it.
    outcome: io::Result<()>,
    /// Whether an IPv6 route went since the last pass over them began.
    ipv6_disturbed: bool,
    /// How many routes the view held after each pass so far.
    counts: Vec<usize>,
}

impl Dump {
    /// Every notification that is older than this call must have been read.
    pub(super) fn start(policy: Arc<Policy>) -> io::Result<Self> {
        // The link dump takes the kernel's lock, so a change that we were told of is complete.
        let (mut socket, table) = (Socket::route()?, Table::Links);
        socket.start_dump(table.request().as_bytes())?;
        Ok(Self {
            started: Instant::now(),
            socket,
            table,
            view: View::new(policy),
            deferred: Vec::new(),
            outcome: Ok(()),
            ipv6_disturbed: false,
            counts: Vec::new(),
        })
    }

    /// Keeps notifications that came during the dump, for the new view.
    pub(super) fn defer(&mut self, events: &[Event]) {
        self.ipv6_disturbed |= events.iter().any(Event::removes_ipv6_route);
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

    /// Reads one datagram, and has `notified` pass on the notifications that came until then.
    /// Returns whether the dump is over.
    pub(super) fn step(&mut self, notified: impl FnOnce(&mut Self)) -> bool {
        let read = self.socket.continue_dump(&mut self.outcome, |message| {
            Event::parse(message)?.into_iter().for_each(|event| self.view.load(event));
            Ok(())
        });
        notified(self);
        let is_over = read.and_then(|ended| if ended { self.next_table() } else { Ok(false) });
        is_over.unwrap_or_else(|error| {
            self.fail(error);
            true
        })
    }

    /// Asks for the next table, and returns true if none is left.
    fn next_table(&mut self) -> io::Result<bool> {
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
                return Ok(true);
            }
        };
        self.socket.start_dump(self.table.request().as_bytes()).map(|()| false)
    }

    /// The kernel resumes an IPv6 dump by counting, so a deletion makes it skip other routes, and it
    /// does not say so. Further passes fill in what was skipped, until one finds nothing new.
    fn needs_ipv6_pass(&mut self) -> bool {
        let count = self.view.route_count();
        let found_more = self.counts.last() != Some(&count);
        self.counts.push(count);
        std::mem::take(&mut self.ipv6_disturbed)
            && found_more
            && self.counts.len() <= MAX_IPV6_PASSES
    }

    /// A lookup that names a link finds a route that the dump left out. One that this misses is found
    /// by the dump that follows the multipath route's end.
    fn find_concealed_routes(&mut self) {
        let pairs = self.view.concealing.iter().flat_map(|&key| {
            let edges = self.view.links.edges();
            edges.map(move |link| (key, link))
        });
        for (key, link) in Vec::from_iter(pairs.take(MAX_PROBES)) {
            let found = ask::best_route(&mut self.socket, key.destination.broadcast(), Some(link));
            let is_concealed = |route: &Route| {
                route.key == key && route.hops.iter().all(|hop| hop.gateway.is_none())
            };
            if let Some(route) = found.ok().flatten().filter(is_concealed) {
                self.view.add_route(&route);
            }
        }
    }

    pub(super) fn finish(mut self) -> (View, io::Result<()>) {
        self.view.replay(self.deferred);
        (self.view, self.outcome)
    }
}
