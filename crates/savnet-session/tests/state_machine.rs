//! Two sessions joined under virtual time.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use savnet_codec::*;
use savnet_session::*;

const SECOND: Duration = Duration::from_secs(1);

/// One direction of a TCP connection. `None` is its end.
type Pipe = VecDeque<Option<Vec<u8>>>;

/// A TCP connection, which each side learns of in its own time.
#[derive(Default)]
struct Wire {
    dialler: usize,
    ids: [Option<ConnectionId>; 2],
    closed: [bool; 2],
    towards: [Pipe; 2],
}

struct Pair {
    sessions: [Session; 2],
    events: [Vec<Event>; 2],
    wires: Vec<Wire>,
    now: Instant,
    rng: fastrand::Rng,
}

fn config(id: u32) -> SessionConfig {
    SessionConfig::new(Asn(4_200_000_000), RouterId::from(id))
}

impl Pair {
    fn new(configs: [SessionConfig; 2], seed: u64) -> Self {
        let now = Instant::now();
        let sessions = configs.map(|config| Session::new(config, seed, now));
        let rng = fastrand::Rng::with_seed(seed);
        Self { sessions, events: Default::default(), wires: Vec::new(), now, rng }
    }

    /// Takes the events, actions and output of one side's session.
    fn collect(&mut self, side: usize) {
        let session = &mut self.sessions[side];
        self.events[side].extend(std::iter::from_fn(|| session.poll_event()));
        while let Some(action) = session.poll_action() {
            let mut wires = self.wires.iter_mut();
            let (wire, farewell) = match action {
                Action::Dial => {
                    self.wires.push(Wire { dialler: side, ..Wire::default() });
                    continue;
                }
                Action::CancelDial => (wires.rfind(|wire| wire.dialler == side), Vec::new()),
                Action::Close { id, farewell } => {
                    (wires.find(|wire| wire.ids[side] == Some(id)), farewell.to_vec())
                }
            };
            let wire = wire.unwrap();
            wire.closed[side] = true;
            wire.towards[1 - side].extend([Some(farewell), None]);
        }
        for wire in &mut self.wires {
            let Some(id) = wire.ids[side] else { continue };
            let bytes = session.unsent(id).to_vec();
            if !bytes.is_empty() {
                session.handle_sent(id, bytes.len(), self.now);
                wire.towards[1 - side].push_back(Some(bytes));
            }
        }
    }

    /// Delivers everything in flight, in a random order that TCP allows.
    fn settle(&mut self) {
        loop {
            self.collect(0);
            self.collect(1);

            let ends = (0..self.wires.len()).flat_map(|wire| [(wire, 0), (wire, 1)]);
            let busy = |&(wire, side): &(usize, usize)| {
                let wire: &Wire = &self.wires[wire];
                !wire.closed[side] && (wire.ids[side].is_none() || !wire.towards[side].is_empty())
            };
            let Some((wire, side)) = self.rng.choice(ends.filter(busy).collect::<Vec<_>>()) else {
                return;
            };

            let wire = &mut self.wires[wire];
            let session = &mut self.sessions[side];
            let direction =
                if wire.dialler == side { Direction::Outbound } else { Direction::Inbound };
            match wire.ids[side] {
                None => {
                    let id =
                        session.handle_connected(direction, Ipv4Addr::LOCALHOST.into(), self.now);
                    wire.ids[side] = Some(id);
                }
                Some(id) => match wire.towards[side].pop_front().unwrap() {
                    Some(bytes) => session.handle_received(id, &bytes, self.now),
                    None => session.handle_closed(id, None, self.now),
                },
            }
        }
    }

    fn next_timeout(&self) -> Option<Instant> {
        self.sessions.iter().filter_map(Session::poll_timeout).min()
    }

    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(next) = self.next_timeout()
            && next <= end
        {
            self.now = next;
            for session in &mut self.sessions {
                session.handle_timeout(next);
            }
            self.settle();
        }
        self.now = end;
    }

    fn live_wires(&self) -> usize {
        self.wires.iter().filter(|wire| wire.closed == [false; 2]).count()
    }

    fn failure(&self, side: usize) -> String {
        self.sessions[side].status().last_failure.unwrap().to_string()
    }

    /// An established pair, and the connection of side 0.
    fn established(configs: [SessionConfig; 2]) -> (Self, ConnectionId) {
        let mut pair = Self::new(configs, 0);
        pair.run_for(Duration::ZERO);
        let id = pair.wires.iter().find(|wire| wire.closed == [false; 2]).unwrap().ids[0].unwrap();
        (pair, id)
    }
}

#[test]
fn both_ends_dialling_at_once_leaves_one_connection() {
    for seed in 0..1000 {
        let ids = if seed % 2 == 0 { [1, 2] } else { [2, 1] };
        let mut pair = Pair::new(ids.map(config), seed);
        pair.run_for(Duration::ZERO);
        assert_eq!((pair.wires.len(), pair.live_wires()), (2, 1), "seed {seed}");
        for events in &pair.events {
            assert!(matches!(events[..], [Event::Up(_)]), "seed {seed}: {events:?}");
        }
    }
}

#[test]
fn an_idle_session_stays_up_with_and_without_a_hold_time() {
    for hold_time in [0, 3, 90] {
        let mut ours = config(1);
        ours.hold_time = hold_time;
        let (mut pair, _) = Pair::established([ours, config(2)]);
        pair.run_for(3600 * SECOND);
        assert!(matches!(pair.events[1][..], [Event::Up(terms)] if terms.hold_time == hold_time));
    }
}

#[test]
fn silence_ends_the_session_at_the_hold_time() {
    let (mut pair, _) = Pair::established([config(1), config(2)]);
    pair.sessions[0].handle_timeout(pair.now + 89 * SECOND);
    assert_eq!(pair.sessions[0].status().state, State::Established);
    pair.sessions[0].handle_timeout(pair.now + 90 * SECOND);
    assert_eq!(pair.failure(0), "we sent: hold timer expired (4/0)");
}

#[test]
fn a_peer_that_never_reads_is_closed_and_no_keepalives_pile_up() {
    let mut keepalive = BytesMut::new();
    Message::encode_keepalive(&mut keepalive);
    for hold_time in [0, 90] {
        let mut ours = config(1);
        ours.hold_time = hold_time;
        let (mut pair, id) = Pair::established([ours, config(2)]);
        let session = &mut pair.sessions[0];
        session.send(&keepalive, pair.now);
        for second in 1..=480 {
            assert_eq!(session.unsent(id), keepalive);
            session.handle_received(id, &keepalive, pair.now + second * SECOND);
            session.handle_timeout(pair.now + second * SECOND);
        }
        assert_eq!(pair.failure(0), "we sent: send hold timer expired (8/0)");
    }
}

#[test]
fn retries_start_within_a_second_and_back_off() {
    let mut now = Instant::now();
    let mut session = Session::new(config(1), 7, now);
    for longest in [1, 2, 4, 8, 8].map(|seconds| seconds * SECOND) {
        session.handle_timeout(now);
        assert_eq!(session.poll_action(), Some(Action::Dial));
        session.handle_dial_failed("refused".into(), now);
        let wait = session.poll_timeout().unwrap() - now;
        assert!((longest * 3 / 4..=longest).contains(&wait), "{wait:?}");
        now += wait;
    }
}

#[test]
fn a_bad_open_is_refused_in_words_and_retried_ever_more_slowly() {
    type Change = fn(&mut SessionConfig);
    let cases: [(Change, &str); 4] = [
        (
            |config| config.local_asn = Asn(1),
            "the peer is in AS1, but is configured as AS4200000000",
        ),
        (
            |config| config.router_id = RouterId::from(1),
            "the peer's router-id is 0.0.0.1, but it must not be zero or the same as ours",
        ),
        (|config| config.hold_time = 2, "we sent: unacceptable hold time (2/6)"),
        (
            |config| config.savnet_safi = 250,
            "the peer has no address family in common with us; we offer savnet",
        ),
    ];
    for (change, words) in cases {
        let mut theirs = config(2);
        theirs.passive = true;
        change(&mut theirs);
        let mut pair = Pair::new([config(1), theirs], 1);
        pair.run_for(120 * SECOND);
        assert_eq!(pair.failure(0), words);
        assert!(pair.wires.len() <= 10, "{} dials", pair.wires.len());
        assert_eq!(pair.events[0], []);
    }
}

#[test]
fn a_restarted_peer_replaces_its_old_connection() {
    let (mut pair, _) = Pair::established([config(1), config(2)]);
    // The peer lost power, so its end of the connection says nothing more.
    for wire in &mut pair.wires {
        wire.closed[1] = true;
        wire.ids[1] = None;
    }
    pair.sessions[1] = Session::new(config(2), 0, pair.now);
    pair.run_for(SECOND);
    let [Event::Up(_), Event::Down { hard_reset: false }, Event::Up(terms)] = pair.events[0][..]
    else {
        panic!("{:?}", pair.events[0]);
    };
    let forwarding = config(2).families;
    let expected =
        GracefulRestart { restarting: true, notifications: true, restart_time: 3600, forwarding };
    assert_eq!(terms.restart, Some(expected));
}

#[test]
fn only_removing_a_peer_is_a_hard_reset() {
    for (code, data, hard_reset, words) in [
        (ErrorCode::DECONFIGURED, "", true, "hard reset (6/9): peer de-configured (6/3)"),
        (ErrorCode::SHUTDOWN, "\x05back\n", false, r#"administrative shutdown (6/2): "back\n""#),
    ] {
        let (mut pair, _) = Pair::established([config(1), config(2)]);
        pair.sessions[1].reset(&Notification::new(code, data), pair.now);
        pair.settle();
        assert_eq!(pair.events[0][1..], [Event::Down { hard_reset }]);
        assert_eq!(pair.failure(0), format!("the peer sent: {words}"));
    }
}

#[test]
fn a_peer_has_one_half_open_connection_and_it_times_out() {
    let mut passive = config(1);
    passive.passive = true;
    let now = Instant::now();
    let mut session = Session::new(passive, 0, now);
    let ids: Vec<_> = (0..100)
        .map(|_| session.handle_connected(Direction::Inbound, Ipv4Addr::LOCALHOST.into(), now))
        .collect();
    assert_eq!(ids.iter().filter(|&&id| !session.unsent(id).is_empty()).count(), 1);
    session.handle_timeout(session.poll_timeout().unwrap());
    assert_eq!(std::iter::from_fn(|| session.poll_action()).count(), 100);
    assert_eq!(session.status().state, State::Active);
}

#[test]
fn a_message_out_of_turn_is_a_state_machine_error() {
    let now = Instant::now();
    let mut session = Session::new(config(1), 0, now);
    let id = session.handle_connected(Direction::Inbound, Ipv4Addr::LOCALHOST.into(), now);
    let mut keepalive = BytesMut::new();
    Message::encode_keepalive(&mut keepalive);
    session.handle_received(id, &keepalive, now);
    let Some(Action::Close { farewell, .. }) = session.poll_action() else { panic!() };
    assert!(farewell.ends_with(&[0, 22, 3, 5, 1, 4]));
}

#[test]
fn a_peer_that_keeps_refusing_us_is_tried_again_within_the_default_tighten_delay() {
    let mut now = Instant::now();
    let mut session = Session::new(config(1), 7, now);
    let mut longest = Duration::ZERO;
    for _ in 0..100 {
        session.handle_timeout(now);
        let id = session.handle_connected(Direction::Outbound, Ipv4Addr::LOCALHOST.into(), now);
        session.handle_closed(id, None, now);
        let wait = session.poll_timeout().unwrap() - now;
        longest = longest.max(wait);
        now += wait;
    }
    assert!((20 * SECOND..=24 * SECOND).contains(&longest), "{longest:?}");
}
