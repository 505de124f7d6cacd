//! The daemon's BGP sessions, against a scripted peer on loopback.

use std::net::{SocketAddr, TcpListener};

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_codec::*;
use savnet_lab::Router;
use savnet_session::net::{Listener, Peer, Reports, Transport};
use savnet_session::{SessionConfig, State};
use serde_json::{Value, json};

const NONE: &str = "[dataplane]\nbackend = \"none\"\n[local]\nprefixes = [\"198.51.100.0/24\"]\n";

/// A daemon with one SPA, that waits for 127.0.0.2.
pub(crate) fn passive(peer_keys: &str) -> Router {
    daemon(None, &format!("{NONE}[[peer]]\naddress = \"127.0.0.2\"\npassive = true\n{peer_keys}"))
}

pub(crate) fn connect() -> ScriptedPeer {
    ScriptedPeer::connect("127.0.0.2", "127.0.0.1:1790")
}

pub(crate) fn peer_of(router: &Router) -> Value {
    router.ask(&["show", "peers"]).unwrap()["peers"][0].take()
}

/// An UPDATE with an SPA of router 192.0.2.2 for 10.0.`n`.0/24.
pub(crate) fn spa_update(n: u8) -> Vec<u8> {
    update(&[(0x80, 14, &format!("0001 fb 00 00  01 0e c0000202 18 0a00{n:02x} 02 01 00000007"))])
}

fn our_update(reach: &str) -> Option<Vec<u8>> {
    Some(update(&[(0x80, 14, reach), (0x40, 1, "00"), (0x40, 2, ""), (0x40, 5, "00000064")]))
}

const OUR_SPA: &str = "0001 fb 00 00  01 0e c0000201 18 c63364 00 01 00000000";
const OUR_PRESENCE: [&str; 2] = [
    "0001 fb 00 00  01 0f c0000201 20 c0000008 00 00 00000000",
    "0002 fb 00 00  01 13 c0000201 40 0100000000000001 00 00 00000000",
];

pub(crate) fn expect_table(peer: &mut ScriptedPeer) {
    for reach in [OUR_SPA, OUR_PRESENCE[0], OUR_PRESENCE[1]] {
        assert_eq!(peer.receive_bytes(), our_update(reach));
    }
    for afi in Afi::ALL {
        assert_eq!(peer.receive(), Some(Message::EndOfRib(Family::new(afi, Safi::Savnet))));
    }
}

#[test]
fn a_peer_gets_our_table_then_end_of_rib_and_again_on_a_refresh() {
    isolated(|| {
        let router = passive("");
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        expect_table(&mut peer);
        peer.send(&framed(5, &hex("0001 00 fb")));
        assert_eq!(peer.receive_bytes(), our_update(OUR_SPA));
        eventually(json!(["established", ["savnet"]]), || {
            json!([peer_of(&router)["state"], peer_of(&router)["families"]])
        });
    });
}

#[test]
fn the_daemon_dials_over_both_families_and_dials_again() {
    isolated(|| {
        for address in ["127.0.0.2", "::1"] {
            let listener = TcpListener::bind((address, 1799)).unwrap();
            let _router =
                daemon(None, &format!("{NONE}[[peer]]\naddress = \"{address}\"\nport = 1799"));
            for _ in 0..2 {
                expect_table(
                    &mut ScriptedPeer::over(listener.accept().unwrap().0)
                        .establish(2, ScriptedPeer::SAVNET),
                );
            }
        }
    });
}

#[test]
fn a_stranger_gets_no_open() {
    isolated(|| {
        let _router = passive("");
        assert_eq!(ScriptedPeer::connect("127.0.0.3", "127.0.0.1:1790").receive(), None);
        assert!(matches!(connect().receive(), Some(Message::Open(_))));
    });
}

#[test]
fn malformed_spas_are_counted_change_nothing_and_cannot_flood_the_log() {
    isolated(|| {
        let mut router = passive("");
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        peer.send(&spa_update(1));
        let bad_tag = "01 0e c0000202 18 0a0001 02 01 00000000";
        let our_id = "01 0e c0000201 18 0a0009 02 01 00000007";
        for _ in 0..5000 {
            peer.send(&update(&[(0x80, 14, &format!("0001 fb 00 00 {bad_tag} {our_id}"))]));
        }
        peer.send(&update(&[(0x80, 15, &format!("0001 fb {bad_tag}"))]));
        peer.send(&spa_update(2));
        eventually(["10.0.1.0/24", "10.0.2.0/24", "198.51.100.0/24"], || spas_of(&router));

        let expected = json!({"origin": "192.0.2.2", "prefix": "10.0.1.0/24", "miig_type": 2, "miig_tag": 7,
                              "source_flag": true, "from": "127.0.0.2", "stale": false});
        assert_eq!(router.ask(&["show", "spa"]).unwrap()["spas"][0], expected);
        let report = peer_of(&router);
        assert_eq!(
            report["ignored"].as_object().unwrap().values().collect::<Vec<_>>(),
            [5000, 5001]
        );
        assert_eq!(report["state"], "established");
        let log = router.process().unwrap().log();
        assert!(log.contains("our router-id") && log.lines().count() < 40, "{log}");
    });
}

#[test]
fn a_peer_without_the_family_is_told_so_and_gets_no_spa() {
    isolated(|| {
        let router = passive("");
        let unicast = "0104 0001 00 01";
        let mut peer = connect();
        peer.open(2, unicast);
        assert!(
            matches!(peer.receive(), Some(Message::Notification(n)) if n.code == ErrorCode::UNSUPPORTED_CAPABILITY)
        );
        eventually("the peer has no address family in common with us; we offer savnet", || {
            peer_of(&router)["last_error"].take()
        });
        drop(router);

        let mut router = passive("families = [\"savnet\", \"unicast\"]");
        let mut peer = connect().establish(2, unicast);
        assert_eq!(peer.receive(), Some(Message::EndOfRib(Family::new(Afi::Ipv4, Safi::Unicast))));
        eventually(true, || {
            peer_of(&router)["last_error"].to_string().contains("does not offer the SAVNET family")
        });
        router.stop(Signal::SIGTERM).unwrap();
        assert_eq!(peer.receive(), None);
    });
}

#[test]
fn sigterm_closes_without_a_notification() {
    isolated(|| {
        let mut router = passive("");
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        expect_table(&mut peer);
        assert!(router.stop(Signal::SIGTERM).unwrap().success());
        assert_eq!((peer.receive(), router.control_socket().exists()), (None, false));
    });
}

#[test]
fn both_ends_dialling_at_once_on_real_sockets_leaves_one_connection() {
    isolated(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let _entered = runtime.enter();
        let (events, _unread) = tokio::sync::mpsc::channel(10_000);
        let reports = Reports { events, room: Default::default() };
        let addresses: [SocketAddr; 2] =
            ["127.0.0.1:1790", "127.0.0.2:1790"].map(|text| text.parse().unwrap());
        let mut listeners = addresses.map(|address| Listener::bind(address).unwrap());
        for round in 0..500 {
            // On a runtime of one thread that is not yet running, both peers dial before either
            // receives anything.
            let paused =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let peers = [0, 1].map(|side| {
                let _entered = paused.enter();
                let mut transport = Transport::new(addresses[1 - side]);
                transport.local_address = Some(addresses[side].ip());
                let id = RouterId::from(1 + (side as u32 + round) % 2);
                Peer::spawn((), SessionConfig::new(Asn(64500), id), transport, reports.clone())
            });
            for (listener, peer) in listeners.iter_mut().zip(&peers) {
                listener.admit([peer]).unwrap();
            }
            eventually(([(State::Established, 1); 2], 2), || {
                paused.block_on(async {
                    tokio::time::sleep(std::time::Duration::from_millis(1)).await
                });
                let table = std::fs::read_to_string("/proc/self/net/tcp").unwrap();
                let ends = table
                    .lines()
                    .filter(|line| line.split_whitespace().nth(3) == Some("01"))
                    .count();
                (
                    peers
                        .each_ref()
                        .map(|peer| (peer.status().state, peer.status().times_established)),
                    ends,
                )
            });
        }
    });
}

#[test]
fn send_next_hop_gives_spas_our_end_of_the_connection() {
    isolated(|| {
        let _router = passive("send_next_hop = true");
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        let ipv4 = "fb 04 7f000001 00";
        let ipv6 = "fb 10 00000000000000000000ffff7f000001 00";
        for (reach, next_hop) in [(OUR_SPA, ipv4), (OUR_PRESENCE[0], ipv4), (OUR_PRESENCE[1], ipv6)]
        {
            assert_eq!(peer.receive_bytes(), our_update(&reach.replacen("fb 00 00", next_hop, 1)));
        }
    });
}

#[test]
fn a_notification_stays_the_last_error_through_the_resets_that_follow() {
    isolated(|| {
        let listener = TcpListener::bind("127.0.0.2:1799").unwrap();
        let router = daemon(None, &format!("{NONE}[[peer]]\naddress = \"127.0.0.2\"\nport = 1799"));
        let reset = |stream: &std::net::TcpStream| {
            socket2::SockRef::from(stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        };
        let mut peer =
            ScriptedPeer::over(listener.accept().unwrap().0).establish(2, ScriptedPeer::SAVNET);
        expect_table(&mut peer);
        peer.stream().set_nodelay(true).unwrap();
        peer.send(&framed(3, &hex("0309")));
        reset(peer.stream());
        drop(peer);
        reset(&listener.accept().unwrap().0);
        drop(listener);
        let problems = || router.ask(&["show", "status"]).unwrap()["problems"].to_string();
        eventually(true, || problems().contains("since then"));
        assert_eq!(
            peer_of(&router)["last_error"],
            "the peer sent: malformed optional attribute (3/9)"
        );
    });
}
