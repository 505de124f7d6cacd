//! Many speakers under virtual time: the real state machine and decision process, joined by bytes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;
use savnet_codec::*;
use savnet_decision::{PeerPolicy, Speaker, SpeakerConfig, TableState};
use savnet_session::{Action, ConnectionId, Direction, Event, Session, SessionConfig};

use crate::Layout;

/// One end of a peering: a router, and its peer.
type End = (usize, usize);
/// A TCP connection, numbered in the order of dialling.
type Wire = usize;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Dialled(End, Wire),
    Accepted(End, Wire),
    /// `None` closes the connection.
    Deliver(End, Wire, Option<Vec<u8>>),
    SessionTimer(End),
    SpeakerTimer(usize),
}

#[derive(Debug)]
struct Peering {
    session: Session,
    dialling: Option<Wire>,
    wires: Vec<(Wire, ConnectionId)>,
    timer: Option<Instant>,
    /// When the last thing that this end sent arrives. Nothing overtakes it.
    last_arrival: Instant,
}

#[derive(Debug)]
struct Router {
    speaker: Speaker,
    peerings: BTreeMap<usize, Peering>,
    timer: Option<Instant>,
}

#[derive(Debug)]
pub struct Simulation {
    layout: Layout,
    /// `None` while it is down.
    routers: Vec<Option<Router>>,
    /// What each router originates. It outlasts a restart, as kernel routes do.
    own: Vec<BTreeMap<IpNet, Spa>>,
    queue: BinaryHeap<Reverse<(Instant, u64, Step)>>,
    serial: u64,
    in_flight: usize,
    wires: Wire,
    now: Instant,
    pub rng: fastrand::Rng,
    pub longest_delay: Duration,
    pub updates: u64,
    pub spas_received: u64,
}

fn id(router: usize) -> RouterId {
    RouterId(Ipv4Addr::from_bits(0x0A00_0001 + router as u32))
}

fn address(router: usize) -> IpAddr {
    id(router).0.into()
}

impl Simulation {
    /// All routers are down at first.
    pub fn new(layout: Layout, seed: u64) -> Self {
        Self {
            routers: (0..layout.routers()).map(|_| None).collect(),
            own: vec![BTreeMap::new(); layout.routers()],
            layout,
            queue: BinaryHeap::new(),
            serial: 0,
            in_flight: 0,
            wires: 0,
            now: Instant::now(),
            rng: fastrand::Rng::with_seed(seed),
            longest_delay: Duration::from_millis(20),
            updates: 0,
            spas_received: 0,
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Starts a router, unless it runs.
    pub fn start(&mut self, router: usize) {
        if self.routers[router].is_some() {
            return;
        }
        let mut config = SpeakerConfig::new(id(router));
        config.cluster_id = id(self.layout.cluster(router));
        let route_target = ExtendedCommunity::route_target("64500:251").unwrap();
        config.vpn = Some(VpnConvention { asn: Asn(64500), route_target, rd_number: 65251 });
        let (mut speaker, mut peerings) = (Speaker::new(config, self.now), BTreeMap::new());
        for (peer, is_client, safi) in self.layout.peers(router) {
            let (mut policy, mut session) =
                (PeerPolicy::default(), SessionConfig::new(Asn(64500), id(router)));
            (policy.reflector_client, session.families) =
                (is_client, FamilySet::dual_stack([safi]));
            speaker.set_peer(address(peer), policy);
            let session = Session::new(session, self.rng.u64(..), self.now);
            peerings.insert(
                peer,
                Peering {
                    session,
                    dialling: None,
                    wires: Vec::new(),
                    timer: None,
                    last_arrival: self.now,
                },
            );
        }
        self.own[router].values().for_each(|&spa| speaker.originate(spa, Vec::new()));
        speaker.handle_local_table_whole();
        self.routers[router] = Some(Router { speaker, peerings, timer: None });
        self.serve_all(router);
    }

    /// Stops a router. After a `crash` its peers notice only by a timer or by its return.
    pub fn stop(&mut self, router: usize, crash: bool) {
        let peerings = self.routers[router].take().into_iter().flat_map(|router| router.peerings);
        for (peer, peering) in peerings.filter(|_| !crash) {
            peering.wires.iter().for_each(|&(wire, _)| {
                self.schedule(peering.last_arrival, Step::Deliver((peer, router), wire, None))
            });
        }
    }

    pub fn reset(&mut self, end: End, code: ErrorCode) {
        let now = self.now;
        self.peering(end).into_iter().for_each(|peering| peering.session.reset(&code.into(), now));
        self.serve(end);
    }

    /// Has a router advertise a prefix in a multi-homing group, or with no tag withdraw it.
    pub fn originate(&mut self, router: usize, prefix: IpNet, tag: Option<Tag>) {
        let key = SpaKey { origin: id(router), prefix };
        let spa = tag.map(|tag| Spa { key, miig: Miig::MultiHoming(tag), source_only: true });
        self.own[router].remove(&prefix);
        self.own[router].extend(spa.map(|spa| (prefix, spa)));
        if let Some(Router { speaker, .. }) = &mut self.routers[router] {
            match spa {
                Some(spa) => speaker.originate(spa, Vec::new()),
                None => speaker.retract(prefix),
            }
        }
        self.serve_all(router);
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.queue.peek().is_some_and(|Reverse((at, ..))| *at <= end) {
            self.step();
        }
        self.now = end;
    }

    /// Runs until every table is whole and nothing is in flight. Returns how long that took.
    pub fn run_until_quiet(&mut self) -> Duration {
        let (start, whole) = (self.now, |router: &Router| {
            router.speaker.tables().all(|(_, state)| state == TableState::Whole)
        });
        while self.in_flight > 0 || !self.routers.iter().flatten().all(whole) {
            assert!(
                self.now - start < Duration::from_secs(3600),
                "the network does not come to rest"
            );
            self.step();
        }
        self.now - start
    }

    /// Every router must hold exactly what is originated.
    pub fn assert_converged(&self, context: &str) {
        let expected: BTreeSet<_> = self.own.iter().flat_map(BTreeMap::values).copied().collect();
        for (index, router) in self.routers.iter().enumerate() {
            let held: BTreeSet<_> = router
                .iter()
                .flat_map(|router| router.speaker.selected())
                .map(|it| it.spa)
                .collect();
            let wrong: Vec<_> = held.symmetric_difference(&expected).collect();
            assert!(
                wrong.is_empty(),
                "{context}: router {index} lacks or keeps {wrong:?} in {:?}",
                self.layout
            );
        }
    }

    fn peering(&mut self, (router, peer): End) -> Option<&mut Peering> {
        self.routers[router].as_mut()?.peerings.get_mut(&peer)
    }

    fn schedule(&mut self, at: Instant, step: Step) {
        self.serial += 1;
        self.in_flight +=
            usize::from(!matches!(step, Step::SessionTimer(_) | Step::SpeakerTimer(_)));
        self.queue.push(Reverse((at.max(self.now), self.serial, step)));
    }

    /// Schedules something that crosses the link from `end`, behind all that went before.
    fn send(&mut self, end: End, step: Step) {
        let mut at = self.now + self.longest_delay.mul_f64(self.rng.f64());
        if let Some(peering) = self.peering(end) {
            at = at.max(peering.last_arrival);
            peering.last_arrival = at;
        }
        self.schedule(at, step);
    }

    fn step(&mut self) {
        let Reverse((now, _, step)) = self.queue.pop().expect("no router runs");
        self.now = now;
        self.in_flight -=
            usize::from(!matches!(step, Step::SessionTimer(_) | Step::SpeakerTimer(_)));
        let (Step::Dialled(end, _)
        | Step::Accepted(end, _)
        | Step::Deliver(end, ..)
        | Step::SessionTimer(end)) = step
        else {
            let Step::SpeakerTimer(index) = step else { return };
            if let Some(router) =
                self.routers[index].as_mut().filter(|router| router.timer == Some(now))
            {
                router.timer = None;
                router.speaker.handle_timeout(now);
                self.serve_all(index);
            }
            return;
        };
        let (far_end, peer_runs) = ((end.1, end.0), self.routers[end.1].is_some());
        let Some(Peering { session, dialling, wires, timer, .. }) = self.peering(end) else {
            return;
        };
        match step {
            Step::Dialled(_, wire) if dialling.take_if(|ours| *ours == wire).is_none() => {}
            Step::Dialled(..) if !peer_runs => session.handle_dial_failed("refused".into(), now),
            Step::Dialled(_, wire) => {
                wires.push((
                    wire,
                    session.handle_connected(Direction::Outbound, address(end.0), now),
                ));
                self.send(end, Step::Accepted(far_end, wire));
            }
            Step::Accepted(_, wire) => wires
                .push((wire, session.handle_connected(Direction::Inbound, address(end.0), now))),
            Step::Deliver(_, wire, bytes) => {
                match (wires.iter().find(|(ours, _)| *ours == wire), bytes) {
                    (Some(&(_, id)), Some(bytes)) => session.handle_received(id, &bytes, now),
                    (Some(&(_, id)), None) => session.handle_closed(id, None, now),
                    // TCP answers data for a connection that it does not know with a reset.
                    (None, Some(_)) => self.send(end, Step::Deliver(far_end, wire, None)),
                    (None, None) => {}
                }
            }
            _ if timer.take_if(|at| *at == now).is_some() => session.handle_timeout(now),
            _ => {}
        }
        self.serve(end);
    }

    /// Gives a session's events to its speaker, and sends what follows.
    fn serve(&mut self, end @ (index, peer): End) {
        let Some(Router { speaker, peerings, .. }) = &mut self.routers[index] else { return };
        let mut any = false;
        while let Some(event) =
            peerings.get_mut(&peer).and_then(|peering| peering.session.poll_event())
        {
            any = true;
            match event {
                Event::Up(terms) => speaker.handle_up(address(peer), &terms, self.now),
                Event::Down { hard_reset } => {
                    speaker.handle_down(address(peer), hard_reset, self.now)
                }
                Event::Message(message) => {
                    if let Message::Update(update) = &message {
                        self.updates += 1;
                        self.spas_received +=
                            update.announced.iter().map(|routes| routes.len() as u64).sum::<u64>();
                    }
                    speaker.handle_message(address(peer), &message, self.now).unwrap();
                }
            }
        }
        // Only a reflector sends one peer something because of another.
        if any && self.layout.reflects(index) { self.serve_all(index) } else { self.transmit(end) }
    }

    fn serve_all(&mut self, index: usize) {
        let peers: Vec<_> =
            self.routers[index].iter().flat_map(|router| router.peerings.keys().copied()).collect();
        peers.into_iter().for_each(|peer| self.transmit((index, peer)));
        let Some(router) = &mut self.routers[index] else { return };
        if let Some(at) = sooner(&mut router.timer, router.speaker.poll_timeout(), self.now) {
            self.schedule(at, Step::SpeakerTimer(index));
        }
    }

    fn transmit(&mut self, end @ (index, peer): End) {
        let Some(Router { speaker, peerings, .. }) = &mut self.routers[index] else { return };
        let Some(Peering { session, dialling, wires, timer, .. }) = peerings.get_mut(&peer) else {
            return;
        };
        drop(speaker.drain_changes());
        let (mut steps, mut messages) = (Vec::new(), BytesMut::new());
        speaker.poll_transmit(address(peer), &mut messages);
        while !messages.is_empty() {
            session.send(&messages.split(), self.now);
            speaker.poll_transmit(address(peer), &mut messages);
        }
        while let Some(action) = session.poll_action() {
            match action {
                Action::Dial => {
                    self.wires += 1;
                    steps.push(Step::Dialled(end, *dialling.insert(self.wires)));
                }
                Action::CancelDial => *dialling = None,
                Action::Close { id, farewell } => {
                    let (wire, _) =
                        wires.remove(wires.iter().position(|&(_, ours)| ours == id).unwrap());
                    steps.extend(
                        [Some(farewell.into()), None]
                            .map(|bytes| Step::Deliver((peer, index), wire, bytes)),
                    );
                }
            }
        }
        for &(wire, id) in wires.iter() {
            let bytes = session.unsent(id).to_vec();
            if !bytes.is_empty() {
                session.handle_sent(id, bytes.len(), self.now);
                steps.push(Step::Deliver((peer, index), wire, Some(bytes)));
            }
        }
        if let Some(at) = sooner(timer, session.poll_timeout(), self.now) {
            self.schedule(at, Step::SessionTimer(end));
        }
        steps.into_iter().for_each(|step| self.send(end, step));
    }
}

/// Moves `timer` to `wanted` if that is sooner, and then returns it.
fn sooner(timer: &mut Option<Instant>, wanted: Option<Instant>, now: Instant) -> Option<Instant> {
    let wanted = wanted?.max(now);
    timer.is_none_or(|at| wanted < at).then(|| *timer.insert(wanted))
}
