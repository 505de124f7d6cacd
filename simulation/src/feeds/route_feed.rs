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
    /// It writes paths as FRR does, and may also report the routes from before policy.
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
    /// It looks alive, and says nothing new.
    Stalled,
    /// It has lost the provider's routes, and the last ones of each customer.
    Shrunk,
    LacksNeighbor(Asn),
    LacksFamily(Afi),
    LacksIbgp,
}

#[derive(Debug)]
pub(super) struct RouteFeed {
    pub(super) kind: Kind,
    /// With two feeds, one has the routes of our other router, and one has the rest.
    pub(super) has_other_router: Option<bool>,
    pub(super) trouble: Option<Trouble>,
    /// What it has said on this connection, or what its file holds.
    sent: BTreeSet<Route>,
    decoder: BmpDecoder,
    pub(super) outbox: VecDeque<(Instant, Event)>,
}

pub(super) fn route_files() -> SourceId {
    SourceId::RouteFiles(vec!["routes".into()])
}

impl RouteFeed {
    pub(super) fn new(kind: Kind, has_other_router: Option<bool>) -> Self {
        let (sent, decoder, outbox) = Default::default();
        Self { kind, has_other_router, trouble: None, sent, decoder, outbox }
    }

    fn carries(&self, session: Session) -> bool {
        self.has_other_router.is_none_or(|has| has == (session == Session::OtherRouter))
    }

    fn view(&self, world: &World) -> BTreeSet<Route> {
        let is_first = |route: &Route| {
            let mut prefixes = world.customers.iter().flat_map(|customer| &customer.prefixes);
            prefixes.any(|prefix| prefix.net == route.prefix && !prefix.changes)
        };
        let shows = |route: &Route| match self.trouble {
            Some(Trouble::Shrunk) => is_first(route),
            Some(Trouble::LacksNeighbor(asn)) => route.origin != asn,
            Some(Trouble::LacksFamily(afi)) => Afi::of(route.prefix) != afi,
            Some(Trouble::LacksIbgp) => route.session != Session::OtherRouter,
            Some(Trouble::Down | Trouble::Stalled) | None => true,
        };
        world.routes().into_iter().filter(|it| self.carries(it.session) && shows(it)).collect()
    }

    fn send(&mut self, pause: Duration, event: Event, now: Instant) {
        let last = self.outbox.back().map_or(now, |&(at, _)| at.max(now));
        self.outbox.push_back((last + pause, event));
    }

    /// Ends the connection and, unless the feed is down, gives its whole table anew. A dump pauses
    /// here and there, for longer than a quiet spell.
    pub(super) fn restart(&mut self, world: &World, rng: &mut Rng, now: Instant) {
        self.outbox.clear();
        let (lost, is_down) = (String::from("it went away"), self.trouble == Some(Trouble::Down));
        match self.kind {
            Kind::File if is_down => {
                self.send(Duration::ZERO, Event::Source(route_files(), Err(lost)), now)
            }
            Kind::File => {
                self.sent = self.view(world);
                self.write_file(now);
            }
            Kind::Bmp { address, .. } => {
                self.send(
                    Duration::ZERO,
                    Event::Bmp(address, BmpNews::Closed { cause: lost }),
                    now,
                );
            }
            Kind::Unicast(address) => {
                let down = savnet_session::Event::Down { hard_reset: false };
                self.send(Duration::ZERO, Event::Peer(address, vec![down]), now);
            }
        }
        if self.kind == Kind::File || is_down {
            return;
        }
        let lacks = |afi| self.trouble == Some(Trouble::LacksFamily(afi));
        let families: Vec<_> = Afi::ALL.into_iter().filter(|&afi| !lacks(afi)).collect();
        let mut sessions = world.sessions();
        sessions.retain(|&(it, _)| self.carries(it));
        sessions.retain(|&(it, _)| self.trouble != Some(Trouble::LacksNeighbor(bmp::peer_asn(it))));
        self.sent = self.view(world);

        let mut events = self.open(&sessions, &families);
        for afi in families {
            let mut routes: Vec<_> =
                self.sent.iter().filter(|it| Afi::of(it.prefix) == afi).copied().collect();
            rng.shuffle(&mut routes);
            for route in routes {
                events.push(self.change(route, true));
            }
            events.push(self.end_of_rib(&sessions, afi));
        }
        let mut pauses = vec![Duration::from_millis(1); events.len()];
        for _ in 0..3 {
            pauses[rng.usize(..events.len())] =
                Duration::from_secs(rng.choice([0, 2, 15]).unwrap());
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
        for (routes, announced) in [(&new - &old, true), (&old - &new, false)] {
            for route in routes {
                let event = self.change(route, announced);
                self.send(Duration::ZERO, event, now);
            }
        }
    }

    fn write_file(&mut self, now: Instant) {
        let mut routes = Routes::default();
        let rib = routes.add_rib(OWN);
        for &Route { prefix, origin, .. } in &self.sent {
            routes.announce(
                rib,
                &[origin].into_iter().collect(),
                [UnicastRoute { prefix, path_id: 0 }],
            );
        }
        let mut delivery = Delivery::default();
        delivery.data = Some(Data::Routes(routes));
        self.send(Duration::ZERO, Event::Source(route_files(), Ok(delivery)), now);
    }

    fn open(&mut self, sessions: &[(Session, Vec<Afi>)], families: &[Afi]) -> Vec<Event> {
        let Kind::Bmp { address, before_policy_too } = self.kind else {
            return vec![self.hear(savnet_session::Event::Up(terms(families)))];
        };
        self.decoder = BmpDecoder::default();
        let mut bytes: Vec<_> =
            sessions.iter().flat_map(|(it, families)| bmp::peer_up(*it, families)).collect();
        // Each customer also announces a prefix that the router's policy rejects.
        for (session, own_families) in sessions.iter().filter(|_| before_policy_too) {
            let Session::Customer(asn) = *session else { continue };
            for &afi in own_families.iter().filter(|afi| families.contains(afi)) {
                let prefix = Space::Ours.piece(afi, 9, 0);
                bytes.extend(bmp::announce(*session, BEFORE_POLICY, prefix, &[OWN, asn]));
            }
        }
        vec![Event::Bmp(address, BmpNews::Connected), self.report(&bytes)]
    }

    fn change(&mut self, Route { prefix, session, origin }: Route, announced: bool) -> Event {
        if matches!(self.kind, Kind::Bmp { .. }) {
            let path = &[OWN, origin][usize::from(session == Session::OtherRouter)..];
            let bytes = if announced {
                bmp::announce(session, AFTER_POLICY, prefix, path)
            } else {
                bmp::withdraw(session, AFTER_POLICY, prefix)
            };
            return self.report(&bytes);
        }
        let route = UnicastRoute { prefix, path_id: bmp::peer_asn(session).0 };
        let mut update = Update::default();
        update.attributes.as_path =
            AsPath(vec![Segment { kind: SegmentKind::Sequence, asns: vec![origin] }]);
        let lists = if announced { &mut update.announced } else { &mut update.withdrawn };
        lists.push(Nlri::Unicast(Afi::of(prefix), vec![route]));
        self.hear(savnet_session::Event::Message(Message::Update(update.into())))
    }

    fn end_of_rib(&mut self, sessions: &[(Session, Vec<Afi>)], afi: Afi) -> Event {
        if matches!(self.kind, Kind::Unicast(_)) {
            let family = Family::new(afi, Safi::Unicast);
            return self.hear(savnet_session::Event::Message(Message::EndOfRib(family)));
        }
        let sessions = sessions.iter().filter(|(_, families)| families.contains(&afi));
        let bytes: Vec<_> =
            sessions.flat_map(|&(it, _)| bmp::end_of_rib(it, AFTER_POLICY, afi)).collect();
        self.report(&bytes)
    }

    fn report(&mut self, bytes: &[u8]) -> Event {
        let Kind::Bmp { address, .. } = self.kind else { unreachable!("only BMP has reports") };
        Event::Bmp(address, BmpNews::Reports(self.decoder.push(bytes).unwrap()))
    }

    fn hear(&self, event: savnet_session::Event) -> Event {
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
