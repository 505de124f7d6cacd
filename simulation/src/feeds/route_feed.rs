//! What gives the router's routes to savnet: a BMP connection, a `unicast` peer, or a file.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use savnet_codec::{
    Afi, AsPath, Asn, Capabilities, Family, FamilySet, GracefulRestart, Message, Negotiated, Nlri,
    Open, Safi, Segment, SegmentKind, UnicastRoute, Update,
};
use savnet_engine::{BmpNews, Data, Delivery, Event, SourceId};
use savnet_feeds::routes::BmpDecoder;
use savnet_rules::Routes;

use super::bmp::{self, AFTER_POLICY, BEFORE_POLICY};
use super::world::{OWN, Route, Session, Space, World};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The router writes paths as FRR does, and may also report the routes from before policy.
    Bmp {
        address: IpAddr,
        before_policy_too: bool,
    },
    Unicast(IpAddr),
    File,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trouble {
    Down,
    /// The feed looks alive, but sends nothing new.
    Stalled,
    /// The feed has lost all routes except each customer's fixed ones.
    Shrunk,
    LacksNeighbor(Asn),
    LacksFamily(Afi),
    LacksIbgp,
}

/// Which routes a feed carries. With two feeds, one has those of our other router, and one the rest.
#[derive(Debug, Clone, Copy)]
pub(super) enum Scope {
    All,
    ThisRouter,
    OtherRouter,
}

#[derive(Debug, Clone, Copy)]
enum RouteChange {
    Announce,
    Withdraw,
}

#[derive(Debug)]
pub(super) struct RouteFeed {
    pub(super) kind: Kind,
    scope: Scope,
    pub(super) trouble: Option<Trouble>,
    /// The routes that the feed has sent on this connection, or that its file holds.
    sent: BTreeSet<Route>,
    decoder: BmpDecoder,
    /// The events for the engine, each with the time at which it is due.
    pub(super) outbox: VecDeque<(Instant, Event)>,
}

pub(super) fn route_files() -> SourceId {
    SourceId::RouteFiles(vec!["routes".into()])
}

impl RouteFeed {
    pub(super) fn new(kind: Kind, scope: Scope) -> Self {
        Self {
            kind,
            scope,
            trouble: None,
            sent: BTreeSet::new(),
            decoder: BmpDecoder::default(),
            outbox: VecDeque::new(),
        }
    }

    fn carries(&self, session: Session) -> bool {
        match self.scope {
            Scope::All => true,
            Scope::ThisRouter => session != Session::OtherRouter,
            Scope::OtherRouter => session == Session::OtherRouter,
        }
    }

    /// The routes that the feed shows, given its trouble.
    fn view(&self, world: &World) -> BTreeSet<Route> {
        let never_changes = |route: &Route| {
            let mut prefixes = world.customers.iter().flat_map(|customer| &customer.prefixes);
            prefixes.any(|prefix| prefix.net == route.prefix && !prefix.changes)
        };
        let shows = |route: &Route| match self.trouble {
            Some(Trouble::Shrunk) => never_changes(route),
            Some(Trouble::LacksNeighbor(asn)) => route.origin != asn,
            Some(Trouble::LacksFamily(afi)) => Afi::of(route.prefix) != afi,
            Some(Trouble::LacksIbgp) => route.session != Session::OtherRouter,
            Some(Trouble::Down | Trouble::Stalled) | None => true,
        };
        world
            .routes()
            .into_iter()
            .filter(|route| self.carries(route.session) && shows(route))
            .collect()
    }

    fn send(&mut self, pause: Duration, event: Event, now: Instant) {
        let last = self.outbox.back().map_or(now, |&(at, _)| at.max(now));
        self.outbox.push_back((last + pause, event));
    }

    /// Ends the connection and, unless the feed is down, sends its full table again.
    pub(super) fn restart(&mut self, world: &World, rng: &mut Rng, now: Instant) {
        self.outbox.clear();
        let is_down = self.trouble == Some(Trouble::Down);
        let cause = String::from("it went away");
        let loss = match self.kind {
            Kind::File if is_down => Event::Source(route_files(), Err(cause)),
            Kind::File => {
                self.sent = self.view(world);
                return self.write_file(now);
            }
            Kind::Bmp { address, .. } => Event::Bmp(address, BmpNews::Closed { cause }),
            Kind::Unicast(_) => {
                self.session_event(savnet_session::Event::Down { hard_reset: false })
            }
        };
        self.send(Duration::ZERO, loss, now);
        if !is_down {
            self.dump(world, rng, now);
        }
    }

    /// Connects and sends the full table. The dump pauses here and there, at times for longer than
    /// the silence after which savnet would take a table without End-of-RIB as complete.
    fn dump(&mut self, world: &World, rng: &mut Rng, now: Instant) {
        let is_missing = |afi| self.trouble == Some(Trouble::LacksFamily(afi));
        let families: Vec<_> = Afi::ALL.into_iter().filter(|&afi| !is_missing(afi)).collect();
        let mut sessions = world.sessions();
        sessions.retain(|&(session, _)| {
            self.carries(session)
                && self.trouble != Some(Trouble::LacksNeighbor(bmp::peer_asn(session)))
        });
        self.sent = self.view(world);

        let mut events = self.open(&sessions, &families);
        for afi in families {
            let mut routes: Vec<_> =
                self.sent.iter().filter(|route| Afi::of(route.prefix) == afi).copied().collect();
            rng.shuffle(&mut routes);
            for route in routes {
                events.push(self.change(route, RouteChange::Announce));
            }
            events.push(self.end_of_rib(&sessions, afi));
        }

        let mut pauses = vec![Duration::from_millis(1); events.len()];
        for _ in 0..3 {
            let pause = Duration::from_secs(rng.choice([0, 2, 15]).unwrap());
            pauses[rng.usize(..events.len())] = pause;
        }
        for (pause, event) in pauses.into_iter().zip(events) {
            self.send(pause, event, now);
        }
    }

    /// Passes on what has changed in the router's routes.
    pub(super) fn follow(&mut self, world: &World, now: Instant) {
        if matches!(self.trouble, Some(Trouble::Down | Trouble::Stalled)) {
            return;
        }
        let new = self.view(world);
        let old = std::mem::replace(&mut self.sent, new.clone());
        if self.kind == Kind::File {
            return self.write_file(now);
        }
        for (routes, change) in
            [(&new - &old, RouteChange::Announce), (&old - &new, RouteChange::Withdraw)]
        {
            for route in routes {
                let event = self.change(route, change);
                self.send(Duration::ZERO, event, now);
            }
        }
    }

    fn write_file(&mut self, now: Instant) {
        let mut routes = Routes::default();
        let rib = routes.add_rib(OWN);
        for &Route { prefix, origin, .. } in &self.sent {
            let path = [origin].into_iter().collect();
            routes.announce(rib, &path, [UnicastRoute { prefix, path_id: 0 }]);
        }
        let mut delivery = Delivery::default();
        delivery.data = Some(Data::Routes(routes));
        self.send(Duration::ZERO, Event::Source(route_files(), Ok(delivery)), now);
    }

    fn open(&mut self, sessions: &[(Session, Vec<Afi>)], families: &[Afi]) -> Vec<Event> {
        let Kind::Bmp { address, before_policy_too } = self.kind else {
            return vec![self.session_event(savnet_session::Event::Up(terms(families)))];
        };
        self.decoder = BmpDecoder::default();
        let mut bytes: Vec<_> = sessions
            .iter()
            .flat_map(|(session, families)| bmp::peer_up(*session, families))
            .collect();
        if before_policy_too {
            // Each customer also announces a prefix that the router's policy rejects.
            for (session, own_families) in sessions {
                let Session::Customer(asn) = *session else { continue };
                for &afi in own_families.iter().filter(|afi| families.contains(afi)) {
                    let prefix = Space::Ours.piece(afi, 9, 0);
                    bytes.extend(bmp::announce(*session, BEFORE_POLICY, prefix, &[OWN, asn]));
                }
            }
        }
        vec![Event::Bmp(address, BmpNews::Connected), self.bmp_event(&bytes)]
    }

    fn change(&mut self, Route { prefix, session, origin }: Route, change: RouteChange) -> Event {
        if matches!(self.kind, Kind::Bmp { .. }) {
            let path: &[Asn] =
                if session == Session::OtherRouter { &[origin] } else { &[OWN, origin] };
            let bytes = match change {
                RouteChange::Announce => bmp::announce(session, AFTER_POLICY, prefix, path),
                RouteChange::Withdraw => bmp::withdraw(session, AFTER_POLICY, prefix),
            };
            return self.bmp_event(&bytes);
        }

        let route = UnicastRoute { prefix, path_id: bmp::peer_asn(session).0 };
        let mut update = Update::default();
        update.attributes.as_path =
            AsPath(vec![Segment { kind: SegmentKind::Sequence, asns: vec![origin] }]);
        let lists = match change {
            RouteChange::Announce => &mut update.announced,
            RouteChange::Withdraw => &mut update.withdrawn,
        };
        lists.push(Nlri::Unicast(Afi::of(prefix), vec![route]));
        self.session_event(savnet_session::Event::Message(Message::Update(update.into())))
    }

    fn end_of_rib(&mut self, sessions: &[(Session, Vec<Afi>)], afi: Afi) -> Event {
        if matches!(self.kind, Kind::Unicast(_)) {
            let family = Family::new(afi, Safi::Unicast);
            return self.session_event(savnet_session::Event::Message(Message::EndOfRib(family)));
        }
        let sessions = sessions.iter().filter(|(_, families)| families.contains(&afi));
        let bytes: Vec<_> = sessions
            .flat_map(|&(session, _)| bmp::end_of_rib(session, AFTER_POLICY, afi))
            .collect();
        self.bmp_event(&bytes)
    }

    fn bmp_event(&mut self, bytes: &[u8]) -> Event {
        let Kind::Bmp { address, .. } = self.kind else { unreachable!("only BMP has reports") };
        Event::Bmp(address, BmpNews::Reports(self.decoder.push(bytes).unwrap()))
    }

    fn session_event(&self, event: savnet_session::Event) -> Event {
        let Kind::Unicast(address) = self.kind else { unreachable!("only a peer has a session") };
        Event::Peer(address, vec![event])
    }
}

fn terms(families: &[Afi]) -> Negotiated {
    let mut capabilities = Capabilities::default();
    capabilities.families =
        Some(families.iter().map(|&afi| Family::new(afi, Safi::Unicast)).collect());
    capabilities.graceful_restart = Some(GracefulRestart {
        restarting: false,
        notifications: true,
        restart_time: 120,
        forwarding: FamilySet::default(),
    });
    let open = |id: u32| Open {
        asn: OWN,
        hold_time: 90,
        router_id: id.into(),
        capabilities: capabilities.clone(),
    };
    Negotiated::between(&open(1), &open(2), 251, [192, 0, 2, 1].into())
}
