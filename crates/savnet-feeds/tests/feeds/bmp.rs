//! A BMP station, against messages that are written out here.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_decision::TableState;
use savnet_feeds::routes::{BmpDecoder, Station};

use crate::*;

const DAY: Duration = Duration::from_secs(86_400);

const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;

const PRE_POLICY: u8 = 0;
const POST_POLICY: u8 = 0x40;
const ADJ_RIB_OUT: u8 = 0x10;

const PLAIN_OPEN: &str = "04 fbf5 005a c0000201 00";
const ADD_PATH_OPEN: &str = "04 fbf5 005a c0000201 08 0206 4504 00010103";
const DUAL_STACK_OPEN: &str = "04 fbf5 005a c0000201 10 0206 0104 00010001 0206 0104 00020001";

/// A message about peer 192.0.2.`peer` of AS64501.
fn message(kind: u8, peer: u8, flags: u8, body: &[u8]) -> Vec<u8> {
    let header =
        [&[0, flags][..], &[0; 20], &[192, 0, 2, peer], &hex("0000fbf5"), &[0; 12]].concat();
    [&[3][..], &(48 + body.len() as u32).to_be_bytes(), &[kind], &header, body].concat()
}

/// Both sides have sent the same OPEN.
fn peer_up(peer: u8, open: &str) -> Vec<u8> {
    let open = bgp(1, open);
    message(PEER_UP, peer, 0, &[&[0; 20][..], &open, &open].concat())
}

fn peer_down(peer: u8) -> Vec<u8> {
    message(PEER_DOWN, peer, 0, &[4])
}

fn update(peer: u8, flags: u8, body: &str) -> Vec<u8> {
    message(ROUTE_MONITORING, peer, flags, &bgp(2, body))
}

fn announce(peer: u8, flags: u8, nlri: &str) -> Vec<u8> {
    update(peer, flags, &format!("0000 0009 4002060201 0000fbf5 {nlri}"))
}

/// Connects, sends these, and waits until the dump counts as complete.
fn dump(station: &mut Station, messages: &[Vec<u8>]) {
    let now = Instant::now();
    station.handle_connected(DAY, now);
    station.handle_events(BmpDecoder::default().push(&messages.concat()).unwrap(), now).unwrap();
    assert_ne!(station.state(), TableState::Whole);
    station.handle_timeout(station.poll_timeout().unwrap());
    assert_eq!(station.state(), TableState::Whole);
}

/// The bytes of routes for 10.`a`.`b`.0/24, with these identifiers if they are `used`.
fn nlri(routes: &[(u32, u8, u8)], used: bool) -> String {
    let route = |&(id, a, b): &(u32, u8, u8)| {
        let id = if used { format!("{id:08x}") } else { String::new() };
        format!("{id} 180a{a:02x}{b:02x} ")
    };
    routes.iter().map(route).collect()
}

/// The oracle is what the peer sent. Under a right declaration we have exactly that. Once a wrong
/// one has shown, we have exactly that too, or say that we may not.
#[test]
fn add_path_is_read_as_declared_and_a_wrong_declaration_is_resolved_or_flagged() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..2000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let declared = rng.bool();
        let used = rng.bool();
        let largest_id = rng.choice([9, u32::MAX]).unwrap();

        let mut messages = vec![peer_up(1, if declared { ADD_PATH_OPEN } else { PLAIN_OPEN })];
        let mut sent = BTreeSet::new();
        for _ in 0..rng.usize(1..5) {
            let list: Vec<_> = (0..rng.usize(1..5))
                .map(|_| (rng.u32(..=largest_id), rng.u8(..), rng.u8(..)))
                .collect();
            sent.extend(list.iter().map(|(_, a, b)| format!("10.{a}.{b}.0/24 64501")));
            let default = if declared == used && rng.u8(..3) == 0 {
                if used { "00000007 00" } else { "00" }
            } else {
                ""
            };
            messages.push(announce(1, PRE_POLICY, &format!("{default} {}", nlri(&list, used))));
        }
        let mut station = Station::default();
        dump(&mut station, &messages);
        let held: BTreeSet<_> =
            routes(station.routes()).into_iter().filter(|route| !route.contains("/0 ")).collect();
        let flagged = station.oddity().is_some();
        let damaged = station.is_damaged();
        assert!(declared != used || !flagged, "seed {seed}");
        assert!(held == sent || damaged || (declared != used && !flagged), "seed {seed}");
        assert!(held == sent || declared || largest_id > 9, "seed {seed}");
        outcomes.insert((flagged, damaged));
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn where_two_readings_stay_possible_both_permit_until_the_peer_goes_down() {
    let mut station = Station::default();
    // With identifiers, the first cannot be read, and the second would be 10.0.3.0/24 alone.
    let updates =
        [announce(1, PRE_POLICY, "180a0001"), announce(1, PRE_POLICY, "180a0002 180a0003")];
    dump(&mut station, &[peer_up(1, ADD_PATH_OPEN), updates[0].clone()]);
    assert!(!station.is_damaged() && station.oddity().is_some());
    dump(
        &mut station,
        &[peer_up(1, ADD_PATH_OPEN), updates.concat(), announce(2, PRE_POLICY, "100a09")],
    );
    assert!(station.is_damaged() && station.oddity().unwrap().contains("two ways"));
    assert!(routes(station.routes()).contains(&"10.0.2.0/24 64501".into()));
    let down = BmpDecoder::default().push(&peer_down(1)).unwrap();
    station.handle_events(down, Instant::now()).unwrap();
    assert_eq!((station.is_damaged(), station.oddity()), (false, None));
}

#[test]
fn an_odd_update_of_another_family_costs_nothing() {
    let mut station = Station::default();
    // A VPNv4 route whose AS path has two-byte numbers, against the peer header.
    let vpn = "0000 002e 40010100 4002040201fbf5 800e20 000180 0c 000000000000000000000000 00 70 000101 0000000000000000 0a0000";
    dump(&mut station, &[announce(1, PRE_POLICY, "100a01"), update(1, PRE_POLICY, vpn)]);
    assert_eq!((station.is_damaged(), station.oddity()), (false, None));
}

#[test]
fn a_peer_down_removes_its_routes_and_what_the_router_sends_is_ignored() {
    let mut station = Station::default();
    dump(
        &mut station,
        &[
            announce(1, POST_POLICY, "100a01"),
            announce(2, PRE_POLICY, "100a02"),
            announce(1, ADJ_RIB_OUT, "100a03"),
            peer_down(2),
        ],
    );
    assert_eq!(routes(station.routes()), ["10.1.0.0/16 64501"]);
}

#[test]
fn a_lost_connections_routes_stay_until_the_next_dump_ends_or_they_expire() {
    let mut station = Station::default();
    let now = Instant::now();
    dump(&mut station, &[announce(1, PRE_POLICY, "100a01")]);
    for _ in 0..2 {
        station.handle_connected(DAY, now);
        assert_eq!((station.state(), routes(station.routes()).len()), (TableState::Stale, 1));
    }
    dump(&mut station, &[announce(1, PRE_POLICY, "100a02")]);
    assert_eq!(routes(station.routes()), ["10.2.0.0/16 64501"]);
    station.handle_closed(DAY, now);
    station.handle_timeout(now + DAY);
    assert_eq!((station.state(), routes(station.routes()).len()), (TableState::Expired, 0));
}

#[test]
fn only_withdrawals_or_an_unreadable_update_are_flagged() {
    let mut station = Station::default();
    dump(&mut station, &[peer_up(1, PLAIN_OPEN), update(1, PRE_POLICY, "0003 100a01 0000")]);
    assert!(station.oddity().unwrap().contains("soft-reconfiguration inbound"));
    dump(&mut station, &[announce(1, PRE_POLICY, "100a01"), announce(1, PRE_POLICY, "ff")]);
    assert!(station.is_damaged() && station.oddity().unwrap().contains("unreadable"));
}

/// Feeds the messages at `now`, and lets this many seconds pass. Returns which families are complete.
fn wait(station: &mut Station, now: &mut Instant, messages: &[Vec<u8>], seconds: u64) -> [bool; 2] {
    station.handle_events(BmpDecoder::default().push(&messages.concat()).unwrap(), *now).unwrap();
    *now += Duration::from_secs(seconds);
    station.handle_timeout(*now);
    Afi::ALL.map(|afi| station.family_state(afi) == TableState::Whole)
}

#[test]
fn a_dump_ends_for_each_family_at_its_last_end_of_rib_or_after_a_minute_without_routes() {
    let up = |peer| peer_up(peer, DUAL_STACK_OPEN);
    let end = |peer| update(peer, PRE_POLICY, "0000 0000");
    let mut station = Station::default();
    let mut now = Instant::now();
    station.handle_connected(DAY, now);
    assert_eq!(wait(&mut station, &mut now, &[], 100), [false, false]);
    assert_eq!(wait(&mut station, &mut now, &[up(1), up(2)], 100), [false, false]);
    assert_eq!(
        wait(&mut station, &mut now, &[announce(1, PRE_POLICY, "100a01"), end(1)], 30),
        [false, false]
    );
    assert_eq!(wait(&mut station, &mut now, &[end(2)], 1), [true, false]);
    assert_eq!(wait(&mut station, &mut now, &[], 30), [true, true]);

    // A peer that comes up after the connection owes none.
    station.handle_connected(DAY, now);
    let messages = [peer_down(1), up(1), announce(1, PRE_POLICY, "100a01")];
    assert_eq!(wait(&mut station, &mut now, &messages, 5), [true, true]);
}

#[test]
fn routes_from_after_policy_replace_those_from_before_it_for_that_peer_alone() {
    let mut station = Station::default();
    let before =
        [announce(1, PRE_POLICY, "100a01 100a02"), announce(2, PRE_POLICY, "100a03")].concat();
    dump(
        &mut station,
        &[before, announce(1, POST_POLICY, "100a01"), announce(1, PRE_POLICY, "100a04")],
    );
    assert_eq!(routes(station.routes()), ["10.1.0.0/16 64501", "10.3.0.0/16 64501"]);
    assert_eq!(station.peers_before_policy().len(), 1);
}

#[test]
fn only_the_chosen_vrf_counts() {
    for (name, distinguisher) in [
        ("64500:7", "0000 fbf4 00000007"),
        ("192.0.2.1:7", "0001 c0000201 0007"),
        ("4200000000:7", "0002 fa56ea00 0007"),
        ("64500:7", "0002 0000fbf4 0007"),
        ("7", "0000 0000 00000007"),
    ] {
        let mut in_vrf = announce(1, PRE_POLICY, "100a02");
        in_vrf[6] = 1;
        in_vrf[8..16].copy_from_slice(&hex(distinguisher));
        let messages = [announce(1, PRE_POLICY, "100a01"), in_vrf];
        let mut station = Station::default();
        dump(&mut station, &messages);
        assert_eq!(routes(station.routes()), ["10.1.0.0/16 64501"]);
        assert_eq!(station.other_vrfs().first().unwrap().to_string(), name);
        station.set_vrf(name.parse().unwrap());
        dump(&mut station, &messages);
        assert_eq!(routes(station.routes()), ["10.2.0.0/16 64501"]);
    }
}

#[test]
fn where_the_identifiers_are_left_out_no_path_replaces_another() {
    let by = |origin: &str| {
        update(1, PRE_POLICY, &format!("0000 000d 40020a0202 0000fbf5 {origin} 100a01"))
    };
    let withdrawal = update(1, PRE_POLICY, "0003 100a01 0000");
    let mut messages =
        vec![peer_up(1, ADD_PATH_OPEN), by("00000001"), by("00000002"), by("00000001")];
    let mut station = Station::default();
    for left in [2, 2, 0] {
        dump(&mut station, &messages);
        assert_eq!(routes(station.routes()).len(), left);
        messages.push(withdrawal.clone());
    }
}
