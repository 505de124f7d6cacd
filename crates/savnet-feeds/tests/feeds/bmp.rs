use std::time::{Duration, Instant};

use savnet_decision::TableState;
use savnet_feeds::routes::{BmpDecoder, Station};

use crate::*;

const DAY: Duration = Duration::from_secs(86_400);

/// A message about peer 192.0.2.`peer` of AS64501.
fn message(kind: u8, peer: u8, flags: u8, body: &[u8]) -> Vec<u8> {
    let header =
        [&[0, flags][..], &[0; 20], &[192, 0, 2, peer], &hex("0000fbf5"), &[0; 12]].concat();
    [&[3][..], &(48 + body.len() as u32).to_be_bytes(), &[kind], &header, body].concat()
}

fn peer_up(peer: u8, add_path: bool) -> Vec<u8> {
    let open = bgp(
        1,
        if add_path {
            "04 fbf5 005a c0000201 08 0206 4504 00010103"
        } else {
            "04 fbf5 005a c0000201 00"
        },
    );
    message(3, peer, 0, &[&[0; 20][..], &open, &open].concat())
}

fn announce(peer: u8, flags: u8, nlri: &str) -> Vec<u8> {
    message(0, peer, flags, &bgp(2, &format!("0000 0009 4002060201 0000fbf5 {nlri}")))
}

/// Connects, sends these, and waits until the dump counts as whole.
fn dump(station: &mut Station, messages: &[Vec<u8>]) {
    let now = Instant::now();
    station.handle_connected(DAY, now);
    station.handle_events(BmpDecoder::default().push(&messages.concat()).unwrap(), now).unwrap();
    assert_ne!(station.state(), TableState::Whole);
    station.handle_timeout(station.poll_timeout().unwrap());
    assert_eq!(station.state(), TableState::Whole);
}

#[test]
fn add_path_is_read_as_it_is_used_whatever_was_declared() {
    for (declared, used) in [(false, false), (true, true), (false, true), (true, false)] {
        let mut station = Station::default();
        let nlri = if used { "00000001 180a0001 00000002 180a0002" } else { "180a0001 180a0002" };
        dump(
            &mut station,
            &[peer_up(1, declared), announce(1, 0, nlri), peer_up(2, false), announce(2, 0, "00")],
        );
        assert_eq!(
            routes(station.routes()),
            ["0.0.0.0/0 64501", "10.0.1.0/24 64501", "10.0.2.0/24 64501"]
        );
        assert_eq!(station.oddity().is_some(), declared != used);
    }
}

#[test]
fn a_peer_down_removes_its_routes_and_what_the_router_sends_is_ignored() {
    let mut station = Station::default();
    let (post_policy, sent) = (0x40, 0x10);
    dump(
        &mut station,
        &[
            announce(1, post_policy, "100a01"),
            announce(2, 0, "100a02"),
            announce(1, sent, "100a03"),
            message(2, 2, 0, &[4]),
        ],
    );
    assert_eq!(routes(station.routes()), ["10.1.0.0/16 64501"]);
}

#[test]
fn a_lost_connections_routes_stay_until_the_next_dump_ends_or_they_expire() {
    let (mut station, now) = (Station::default(), Instant::now());
    dump(&mut station, &[announce(1, 0, "100a01")]);
    for _ in 0..2 {
        station.handle_connected(DAY, now);
        assert_eq!((station.state(), routes(station.routes()).len()), (TableState::Stale, 1));
    }
    dump(&mut station, &[announce(1, 0, "100a02")]);
    assert_eq!(routes(station.routes()), ["10.2.0.0/16 64501"]);
    station.handle_closed(DAY, now);
    station.handle_timeout(now + DAY);
    assert_eq!((station.state(), routes(station.routes()).len()), (TableState::Expired, 0));
}

#[test]
fn only_withdrawals_or_an_unreadable_update_are_flagged() {
    let mut station = Station::default();
    dump(&mut station, &[peer_up(1, false), message(0, 1, 0, &bgp(2, "0003 100a01 0000"))]);
    assert!(station.oddity().unwrap().contains("soft-reconfiguration inbound"));
    dump(&mut station, &[announce(1, 0, "100a01"), announce(1, 0, "ff")]);
    assert!(station.is_damaged() && station.oddity().unwrap().contains("unreadable"));
}
