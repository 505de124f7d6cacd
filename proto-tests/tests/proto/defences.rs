//! The daemon stays up under peers that misbehave, and keeps strangers out.

use std::io::Read;
use std::net::SocketAddr;
use std::time::Duration;

use proto_tests::*;
use savnet_codec::*;
use socket2::{Domain, Socket, Type};

use crate::sessions::{connect, passive, peer_of, spa_update};

fn farewell(peer: &mut ScriptedPeer) -> Option<ErrorCode> {
    std::iter::from_fn(|| peer.receive()).find_map(|message| match message {
        Message::Notification(notification) => Some(notification.code),
        _ => None,
    })
}

#[test]
fn one_prefix_too_many_ends_the_connection_and_keeps_the_rest() {
    isolated(|| {
        let unicast = |n: u8| {
            update(&[
                (0x80, 14, &format!("0001 01 04 7f000002 00 18 0a00{n:02x}")),
                (0x40, 1, "00"),
                (0x40, 2, ""),
            ])
        };
        for (route, count) in
            [(spa_update as fn(u8) -> Vec<u8>, "spas_received"), (unicast, "routes_received")]
        {
            let router = passive("max_prefixes = 2\nfamilies = [\"savnet\", \"unicast\"]");
            let mut peer =
                connect().establish(2, &format!("{} 0104 0001 00 01", ScriptedPeer::SAVNET));
            for n in [1, 2, 2, 3] {
                peer.send(&route(n));
            }
            assert_eq!(farewell(&mut peer), Some(ErrorCode::MAX_PREFIXES));
            eventually("we sent: maximum number of prefixes reached (6/1)", || {
                peer_of(&router)["last_error"].take()
            });
            assert_eq!(peer_of(&router)[count], 2);
        }
    });
}

#[test]
fn a_peers_spas_outlast_its_shutdown_but_not_a_hard_reset() {
    isolated(|| {
        let router = passive("");
        for (notification, words, kept) in [
            ("0602 04 6261636b", "the peer sent: administrative shutdown (6/2): \"back\"", 1),
            ("0609 0603", "the peer sent: hard reset (6/9): peer de-configured (6/3)", 0),
        ] {
            let mut peer = connect().establish(2, &format!("{} 4002 4e10", ScriptedPeer::SAVNET));
            peer.send(&spa_update(1));
            peer.end_of_rib(251);
            peer.send(&framed(3, &hex(notification)));
            eventually(words, || peer_of(&router)["last_error"].take());
            eventually(true, || {
                peer_of(&router)["spa_table"] == ["expired", "stale"][kept]
                    && peer_of(&router)["spas_received"] == kept
            });
        }
    });
}

#[test]
fn an_extended_message_is_taken_since_we_offered_to() {
    isolated(|| {
        let router = passive("");
        let tlvs: Vec<_> = (0..1000)
            .flat_map(|n| hex(&format!("01 0e c0000202 18 0a{n:04x} 02 01 00000007")))
            .collect();
        let long = framed(2, &[hex("0000 3e89 900e 3e85 0001fb0000"), tlvs].concat());
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        peer.send(&long);
        eventually(1000, || peer_of(&router)["spas_received"].take());
    });
}

#[test]
fn ttl_security_refuses_a_peer_that_is_too_far_away() {
    isolated(|| {
        let _router = passive("ttl_security = 2");
        for (ttl, admitted) in [(253, false), (254, true)] {
            let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.set_ttl_v4(ttl).unwrap();
            socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
            socket.connect(&SocketAddr::from(([127, 0, 0, 1], 1790)).into()).unwrap();
            assert_eq!(socket.read(&mut [0; 19]).unwrap() > 0, admitted);
        }
    });
}

#[test]
fn our_listener_takes_md5_only_with_the_key() {
    isolated(|| {
        let key = format!("password_file = {:?}", example("reflectors/reflector.key"));
        let listener = passive(&key);
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
        assert!(
            socket
                .connect_timeout(
                    &SocketAddr::from(([127, 0, 0, 1], 1790)).into(),
                    Duration::from_millis(1)
                )
                .is_err()
        );
        eventually(true, || sh(None, "nstat -as").contains("TcpExtTCPMD5NotFound"));

        let dialler = format!(
            "asn = 64500\nrouter_id = \"192.0.2.2\"\n[dataplane]\nbackend = \"none\"\n[bgp]\nlisten = []\n\
                               [[peer]]\naddress = \"127.0.0.1\"\nlocal_address = \"127.0.0.2\"\n{key}"
        );
        let mut dialler = savnet_lab::Router::with_config(&savnet(), &dialler, None).unwrap();
        dialler.start().unwrap();
        eventually("established", || peer_of(&listener)["state"].take());
    });
}

#[test]
fn a_flood_of_half_open_connections_holds_few_sockets_and_spares_the_session() {
    isolated(|| {
        let mut router = passive("");
        let mut peer = connect().establish(2, ScriptedPeer::SAVNET);
        eventually("established", || peer_of(&router)["state"].take());
        let descriptors = format!("/proc/{}/fd", router.process().unwrap().id());
        let count = || std::fs::read_dir(&descriptors).unwrap().count();
        let before = count();
        let mut flood: Vec<_> = (0..300).map(|_| connect()).collect();
        for connection in &mut flood {
            _ = connection.receive();
        }
        assert!(count() < before + 16, "{} more descriptors", count() - before);
        peer.send(&spa_update(1));
        eventually(1, || peer_of(&router)["spas_received"].take());
    });
}

#[test]
fn a_client_that_never_reads_is_closed_and_delays_no_other() {
    isolated(|| {
        sh(
            None,
            "echo 4096 4096 4096 | tee /proc/sys/net/ipv4/tcp_wmem /proc/sys/net/ipv4/tcp_rmem",
        );
        let client = |n| {
            format!(
                "[[peer]]\naddress = \"127.0.0.{n}\"\npassive = true\nreflector_client = true\n"
            )
        };
        let router =
            passive(&format!("hold_time = 0\nsend_hold_time = \"1s\"\n{}{}", client(3), client(4)));
        let [_deaf, mut source, mut healthy] = [2, 3, 4].map(|n| {
            ScriptedPeer::connect(&format!("127.0.0.{n}"), "127.0.0.1:1790")
                .establish(n, ScriptedPeer::SAVNET)
        });
        for n in 0..5000 {
            source.send(&update(&[(
                0x80,
                14,
                &format!("0001 fb 00 00  01 0e c0000203 18 0a{n:04x} 02 01 00000007"),
            )]));
        }
        let mut received = 0;
        while received < 5001 {
            if let Message::Update(update) = healthy.receive().unwrap() {
                received += update.announced[0].len();
            }
        }
        eventually(true, || {
            peer_of(&router)["state"] == "active" && peer_of(&router)["last_error"].is_string()
        });
    });
}
