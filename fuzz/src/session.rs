//! The state machine with a reflector behind it, under any order of connections, messages and time.
//!
//! The input is a list of steps: an operation, a length, and that many bytes.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use savnet_codec::*;
use savnet_decision::{PeerPolicy, Speaker, SpeakerConfig};
use savnet_session::*;

use crate::message::frame;

const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 3));
const ROUTER_ID: RouterId = RouterId(Ipv4Addr::new(192, 0, 2, 1));
const LIMIT: usize = 8;

/// Decodes bytes that we sent, and checks that they are well-formed.
fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while !bytes.is_empty() {
        let (message, len) = Message::decode(bytes, &Dialect::default()).unwrap().unwrap();
        assert!(!matches!(&message, Message::Update(update) if !update.faults.is_empty()));
        messages.push(message);
        bytes = &bytes[len..];
    }
    messages
}

/// A speaker for which the fuzzed peer and one healthy peer are both clients.
fn reflector(now: Instant) -> Speaker {
    let mut config = SpeakerConfig::new(ROUTER_ID);
    config.stale_time = Duration::from_secs(200);
    let route_target = ExtendedCommunity(0x0002_FBF4_0000_00FB);
    config.vpn = Some(VpnConvention { asn: Asn(64500), route_target, rd_number: 65251 });
    let mut speaker = Speaker::new(config, now);

    let mut policy = PeerPolicy::default();
    policy.reflector_client = true;
    policy.max_prefixes = LIMIT;
    for address in [PEER, CLIENT] {
        speaker.set_peer(address, policy.clone());
    }

    let mut capabilities = Capabilities::default();
    capabilities.families = Some(FamilySet::dual_stack([Safi::Savnet]));
    capabilities.four_octet_as = true;
    let open = Open { asn: Asn(64500), hold_time: 0, router_id: RouterId::from(3), capabilities };
    speaker.handle_up(CLIENT, &Negotiated::between(&open, &open, 251, CLIENT), now);
    speaker.handle_local_table_whole();
    speaker
}

fn spas_in(lists: &[Nlri]) -> impl Iterator<Item = &Spa> {
    lists.iter().flat_map(|list| match list {
        Nlri::Spa(_, spas) => spas,
        _ => unreachable!("the client has only the SAVNET family"),
    })
}

/// The session and the speaker, with a model of what their owner and the healthy client know.
struct Router {
    session: Session,
    speaker: Speaker,
    now: Instant,
    connections: Vec<ConnectionId>,
    is_dialling: bool,
    is_up: bool,
    held_by_client: BTreeSet<Spa>,
}

impl Router {
    fn new() -> Self {
        let now = Instant::now();
        let mut config = SessionConfig::new(Asn(64500), ROUTER_ID);
        config.families = FamilySet::dual_stack(Safi::ALL);
        Self {
            session: Session::new(config, 0, now),
            speaker: reflector(now),
            now,
            connections: Vec::new(),
            is_dialling: false,
            is_up: false,
            held_by_client: BTreeSet::new(),
        }
    }

    /// The low four bits of `operation` say what happens. The high four pick the connection, or how
    /// much time passes.
    fn apply(&mut self, operation: u8, body: &[u8]) {
        let now = self.now;
        let argument = operation >> 4;
        let index = usize::from(argument) % self.connections.len().max(1);
        match (operation & 0xF, self.connections.get(index).copied()) {
            (0, _) => self.connect(Direction::Inbound),
            (kind @ 1..=5, Some(id)) => self.session.handle_received(id, &frame(kind, body), now),
            (6, Some(id)) => self.session.handle_received(id, body, now),
            (7, Some(id)) => self.session.handle_closed(id, None, now),
            (8, _) if self.is_dialling => {
                self.is_dialling = false;
                self.connect(Direction::Outbound);
            }
            (9, _) if self.is_dialling => {
                self.is_dialling = false;
                self.session.handle_dial_failed(String::new(), now);
            }
            _ => self.wait(Duration::from_secs(u64::from(argument).pow(2))),
        }
    }

    fn connect(&mut self, direction: Direction) {
        let id = self.session.handle_connected(direction, CLIENT, self.now);
        self.connections.push(id);
    }

    fn wait(&mut self, duration: Duration) {
        self.now += duration;
        self.session.handle_timeout(self.now);
        self.speaker.handle_timeout(self.now);
        assert!(self.session.poll_timeout().is_none_or(|next| next >= self.now));
        assert!(self.speaker.poll_timeout().is_none_or(|next| next >= self.now));
    }

    /// Gives the session's events to the speaker, and checks that `Up` and `Down` alternate.
    fn pass_on_events(&mut self) {
        let now = self.now;
        while let Some(event) = self.session.poll_event() {
            assert_eq!(self.is_up, !matches!(event, Event::Up(_)), "{event:?}");
            self.is_up = !matches!(event, Event::Down { .. });
            match event {
                Event::Up(terms) => self.speaker.handle_up(PEER, &terms, now),
                Event::Down { hard_reset } => self.speaker.handle_down(PEER, hard_reset, now),
                Event::Message(message) => {
                    if self.speaker.handle_message(PEER, &message, now).is_err() {
                        self.session.reset(&ErrorCode::MAX_PREFIXES.into(), now);
                    }
                }
            }
        }
    }

    fn carry_out_actions(&mut self) {
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Dial => {
                    assert!(!self.is_dialling);
                    self.is_dialling = true;
                }
                Action::CancelDial => {
                    assert!(self.is_dialling);
                    self.is_dialling = false;
                }
                Action::Close { id, farewell } => {
                    messages(&farewell);
                    let index = self.connections.iter().position(|&other| other == id).unwrap();
                    self.connections.remove(index);
                }
            }
        }
    }

    fn write_output(&mut self) {
        for &id in &self.connections {
            let unsent = self.session.unsent(id);
            messages(unsent);
            self.session.handle_sent(id, unsent.len(), self.now);
        }
    }

    fn check_session(&self) {
        assert!(self.connections.len() <= 3);
        assert_eq!(self.is_up, self.session.status().state == State::Established);
        let is_trying = self.session.poll_timeout().is_some() || !self.connections.is_empty();
        assert!(self.is_up || is_trying, "the session has given up");
    }

    /// Sends the healthy client its UPDATEs, and checks that it then holds only selected SPAs.
    fn serve_client(&mut self) {
        let held = &mut self.held_by_client;
        let mut bytes = BytesMut::new();
        self.speaker.poll_transmit(CLIENT, &mut bytes);
        for message in messages(&bytes) {
            let Message::Update(update) = message else { continue };
            for spa in spas_in(&update.withdrawn) {
                held.retain(|other| other.key != spa.key);
            }
            for spa in spas_in(&update.announced) {
                held.retain(|other| other.key != spa.key);
                held.insert(*spa);
            }
        }

        let selected: BTreeSet<_> = self.speaker.selected().map(|selected| selected.spa).collect();
        assert!(held.is_subset(&selected));
        assert!(selected.iter().all(|spa| spa.key.origin != ROUTER_ID));
        assert!(selected.len() <= 2 * LIMIT);
        assert_eq!(selected.len(), self.speaker.peer(PEER).unwrap().received);
    }
}

pub fn check(mut input: &[u8]) {
    let mut router = Router::new();
    while let [operation, len, rest @ ..] = input {
        let (body, next_steps) = rest.split_at(rest.len().min(usize::from(*len)));
        input = next_steps;

        router.apply(*operation, body);
        router.pass_on_events();
        router.carry_out_actions();
        router.write_output();
        router.check_session();
        router.serve_client();
    }
}
