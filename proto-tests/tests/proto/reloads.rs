//! What a reload does to sessions, to a lost peer's SPAs, and to the listeners.

use proto_tests::*;
use savnet_codec::*;
use serde_json::json;

use crate::sessions::{connect, expect_table, passive, peer_of, spa_update};

const THIRD: &str = "[[peer]]\naddress = \"127.0.0.3\"\npassive = true\n";

fn third() -> ScriptedPeer {
    ScriptedPeer::connect("127.0.0.3", "127.0.0.1:1790")
}

fn offer(open: Message) -> Capabilities {
    let Message::Open(open) = open else { panic!("{open:?}") };
    open.capabilities
}

/// The prefixes that the next UPDATE withdraws, and those that it announces.
fn next_spas(peer: &mut ScriptedPeer) -> [Vec<String>; 2] {
    let Some(Message::Update(update)) = peer.receive() else { panic!("no UPDATE came") };
    [update.withdrawn, update.announced].map(|lists| {
        let spas = lists.into_iter().flat_map(|list| match list {
            Nlri::Spa(_, spas) => spas,
            other => panic!("{other:?}"),
        });
        spas.map(|spa| spa.key.prefix.to_string()).collect()
    })
}

#[test]
fn new_keys_reach_the_spas_that_are_kept_for_a_lost_peer_and_reset_no_other() {
    isolated(|| {
        let router = passive(&format!("# Its keys\n{THIRD}[bgp]\nstale_time = \"24h\""));
        let mut lost = connect().establish(2, ScriptedPeer::SAVNET);
        lost.send(&[spa_update(1), spa_update(2)].concat());
        lost.end_of_rib(251);
        eventually("whole", || peer_of(&router)["spa_table"].take());
        drop(lost);
        eventually("stale", || peer_of(&router)["spa_table"].take());
        let mut other = third().establish(3, ScriptedPeer::SAVNET);
        expect_table(&mut other);

        reload(&router, "# Its keys", "reflector_client = true\n# Its keys");
        assert_eq!(next_spas(&mut other), [vec![], vec!["10.0.1.0/24", "10.0.2.0/24"]]);
        reload(&router, "# Its keys", "accept_prefixes = [\"10.0.1.0/24\"]");
        assert_eq!(next_spas(&mut other), [vec!["10.0.2.0/24"], vec![]]);
        reload(&router, "24h", "0s");
        assert_eq!(next_spas(&mut other), [vec!["10.0.1.0/24"], vec![]]);
        assert_eq!(peer_of(&router)["spa_table"], "expired");
    });
}

#[test]
fn only_the_first_open_after_a_start_has_the_restart_bit_and_each_has_the_present_stale_time() {
    isolated(|| {
        let bgp = "[bgp]\nvpn_route_target = \"64500:251\"\nstale_time = 100";
        let router =
            passive(&format!("families = [\"savnet\", \"savnet-vpn\"]\nhold_time = 30\n{bgp}"));
        let next_open = |mut peer: ScriptedPeer| {
            let offer = offer(peer.open(2, ScriptedPeer::SAVNET));
            peer.send(&framed(4, &[]));
            assert_eq!(peer.receive(), Some(Message::Keepalive));
            expect_table(&mut peer);
            (offer.graceful_restart.unwrap().restarting, offer.long_lived_restart.unwrap().1)
        };
        assert_eq!(next_open(connect()), (true, 100));
        eventually("active", || peer_of(&router)["state"].take());
        reload(&router, "stale_time = 100", "stale_time = 200");
        assert_eq!(next_open(connect()), (false, 200));
        reload(&router, "hold_time = 30\n", &format!("hold_time = 60\n{THIRD}"));
        assert_eq!(next_open(connect()), (false, 200));
        let added = offer(third().open(3, ScriptedPeer::SAVNET));
        assert!(!added.graceful_restart.unwrap().restarting);
    });
}

#[test]
fn a_reload_whose_addresses_cannot_all_listen_is_refused_and_the_old_one_listens_on() {
    isolated(|| {
        let router = passive("[bgp]\nlisten = [\"127.0.0.1:1790\"]");
        // Both addresses bind, and the second fails only when it begins to listen.
        edit(&router, "\"127.0.0.1:1790\"", "\"0.0.0.0:1791\", \"127.0.0.1:1791\"");
        let error = router.ask(&["reload"]).unwrap_err().to_string();
        assert!(error.contains("stays in force") && error.contains("cannot listen on"), "{error}");
        let status = router.ask(&["show", "status"]).unwrap();
        assert_eq!(
            json!([status["healthy"], status["reload_error"].is_string()]),
            json!([false, true])
        );
        expect_table(&mut connect().establish(2, ScriptedPeer::SAVNET));
    });
}
