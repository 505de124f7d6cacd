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

const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 3));
const ROUTER_ID: RouterId = RouterId(Ipv4Addr::new(192, 0, 2, 1));
const LIMIT: usize = 8;

/// All that we send must be well-formed.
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
    let (mut speaker, mut policy) = (Speaker::new(config, now), PeerPolicy::default());
    (policy.reflector_client, policy.max_prefixes) = (true, LIMIT);
    [PEER, CLIENT].into_iter().for_each(|address| speaker.set_peer(address, policy.clone()));
    let mut capabilities = Capabilities::default();
    (capabilities.families, capabilities.four_octet_as) =
        (Some(FamilySet::dual_stack([Safi::Savnet])), true);
    let open = Open { asn: Asn(64500), hold_time: 0, router_id: RouterId::from(3), capabilities };
    speaker.handle_up(CLIENT, &Negotiated::between(&open, &open, 251, CLIENT), now);
    speaker.handle_local_table_whole();
    speaker
}

/// Gives the healthy client its due, and checks that it holds nothing but selected SPAs.
fn serve_client(speaker: &mut Speaker, held: &mut BTreeSet<Spa>) {
    let mut bytes = BytesMut::new();
    speaker.poll_transmit(CLIENT, &mut bytes);
    for message in messages(&bytes) {
        let Message::Update(update) = message else { continue };
        for (lists, announced) in [(&update.withdrawn, false), (&update.announced, true)] {
            for spa in lists
                .iter()
                .flat_map(|list| if let Nlri::Spa(_, spas) = list { spas } else { unreachable!() })
            {
                held.retain(|other| other.key != spa.key);
                held.extend(announced.then_some(*spa));
            }
        }
    }
    let selected: BTreeSet<_> = speaker.selected().map(|selected| selected.spa).collect();
    assert!(held.is_subset(&selected) && selected.iter().all(|spa| spa.key.origin != ROUTER_ID));
    assert!(selected.len() <= 2 * LIMIT && selected.len() == speaker.peer(PEER).unwrap().received);
}

pub fn check(input: &[u8]) {
    let (mut input, mut now) = (input, Instant::now());
    let mut config = SessionConfig::new(Asn(64500), ROUTER_ID);
    config.families = FamilySet::dual_stack(Safi::ALL);
    let (mut session, mut speaker) = (Session::new(config, 0, now), reflector(now));
    let (mut open, mut dialling, mut up, mut held) = (Vec::new(), false, false, BTreeSet::new());

    while let [operation, len, rest @ ..] = input {
        let body;
        (body, input) = rest.split_at(rest.len().min(usize::from(*len)));
        let connection = open.get(usize::from(operation >> 4) % open.len().max(1)).copied();
        match (operation & 0xF, connection) {
            (0, _) => open.push(session.handle_connected(Direction::Inbound, CLIENT, now)),
            (kind @ 1..=5, Some(id)) => {
                let length = ((HEADER_LEN + body.len()) as u16).to_be_bytes();
                session.handle_received(
                    id,
                    &[&[0xFF; 16][..], &length, &[kind], body].concat(),
                    now,
                );
            }
            (6, Some(id)) => session.handle_received(id, body, now),
            (7, Some(id)) => session.handle_closed(id, None, now),
            (8, _) if std::mem::take(&mut dialling) => {
                open.push(session.handle_connected(Direction::Outbound, CLIENT, now))
            }
            (9, _) if std::mem::take(&mut dialling) => {
                session.handle_dial_failed(String::new(), now)
            }
            _ => {
                now += Duration::from_secs(u64::from(operation >> 4).pow(2));
                session.handle_timeout(now);
                speaker.handle_timeout(now);
                assert!(
                    session
                        .poll_timeout()
                        .into_iter()
                        .chain(speaker.poll_timeout())
                        .all(|next| next >= now)
                );
            }
        }
        while let Some(event) = session.poll_event() {
            assert_eq!(up, !matches!(event, Event::Up(_)), "{event:?}");
            up = !matches!(event, Event::Down { .. });
            match event {
                Event::Up(terms) => speaker.handle_up(PEER, &terms, now),
                Event::Down { hard_reset } => speaker.handle_down(PEER, hard_reset, now),
                Event::Message(message) if speaker.handle_message(PEER, &message, now).is_ok() => {}
                Event::Message(_) => session.reset(&ErrorCode::MAX_PREFIXES.into(), now),
            }
        }
        while let Some(action) = session.poll_action() {
            match action {
                Action::Dial => assert!(!std::mem::replace(&mut dialling, true)),
                Action::CancelDial => assert!(std::mem::take(&mut dialling)),
                Action::Close { id, farewell } => {
                    messages(&farewell);
                    open.remove(open.iter().position(|&other| other == id).unwrap());
                }
            }
        }
        for &id in &open {
            messages(session.unsent(id));
            session.handle_sent(id, session.unsent(id).len(), now);
        }
        assert!(open.len() <= 3 && up == (session.status().state == State::Established));
        assert!(
            up || session.poll_timeout().is_some() || !open.is_empty(),
            "the session has given up"
        );
        serve_client(&mut speaker, &mut held);
    }
}
