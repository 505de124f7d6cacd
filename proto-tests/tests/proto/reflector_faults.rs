//! Reflectors and routers that are set up wrongly or oddly, with real daemons and real packets.

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Router, SpeakerKind};
use serde_json::json;

use crate::sessions::peer_of;

/// FRR with these lines added to both VPN families.
fn frr_with(lines: &str) -> String {
    let activate = "vpn\n  neighbor SAVNET activate\n";
    format!(
        "{}route-map STRIP permit 1\n set large-community none\n",
        stock_config(SpeakerKind::Frr)
    )
    .replace(activate, &format!("{activate}{lines}\n"))
}

#[test]
fn a_family_that_frr_does_not_reflect_is_incomplete_and_the_other_is_enforced() {
    isolated(|| {
        let mut site = Site::build();
        let ipv6 =
            "ipv6 vpn\n  neighbor SAVNET activate\n  neighbor SAVNET route-reflector-client\n";
        let frr = site
            .stock(SpeakerKind::Frr, &stock_config(SpeakerKind::Frr).replace(ipv6, "ipv6 vpn\n"));
        site.start();
        site.wait_for_problem(EDGE_1, "does not carry IPv6 SPAs");
        eventually(true, || rules_of(&site.routers[EDGE_1], "intf2")["enforced"].take());
        site.assert_nothing_legitimate_is_blocked(EDGE_1);
        let status = site.status(EDGE_1);
        assert_eq!(status["spas_complete"], json!({"ipv4": true, "ipv6": false}));
        assert_eq!(status["interfaces"][1]["held_families"], json!({"ipv4": false, "ipv6": true}));
        let expected = ["10.2.0.0/30", "10.2.1.0/24", "10.2.2.0/24", "::/0"];
        assert_eq!(prefixes_of(&site.routers[EDGE_1], "intf2"), expected);

        frr.ask(&format!("configure\nrouter bgp\naddress-family {ipv6}")).unwrap();
        site.assert_settles();
    });
}

/// The border starts last, since on its first start it cannot know of a router that the reflector
/// does not know either.
fn assert_held_counted_and_reported(site: &mut Site, words: &str) {
    site.routers[EDGE_2].start().unwrap();
    for router in [EDGE_1, BORDER] {
        site.routers[router].start().unwrap();
        site.wait_for_problem(router, words);
        let peer = peer_of(&site.routers[router]);
        assert!(
            peer["spas_unreadable"].as_u64() > Some(0) && peer["ignored"] != json!({}),
            "{peer}"
        );
    }
    site.assert_nothing_legitimate_is_blocked(BORDER);
}

#[test]
fn spas_without_their_large_community_hold_the_lists() {
    isolated(|| {
        let mut site = Site::build();
        let _frr = site.stock(
            SpeakerKind::Frr,
            &frr_with(
                "  neighbor SAVNET route-map STRIP out\n  neighbor SAVNET route-map STRIP in",
            ),
        );
        assert_held_counted_and_reported(&mut site, "must pass on large communities");
    });
}

#[test]
fn spas_under_another_rd_number_hold_the_lists_until_it_is_corrected() {
    isolated(|| {
        let mut site = Site::build();
        let _frr = site.stock(SpeakerKind::Frr, &stock_config(SpeakerKind::Frr));
        edit(&site.routers[EDGE_2], "[bgp]", "[bgp]\nvpn_rd_number = 7");
        assert_held_counted_and_reported(&mut site, "need the same `vpn_rd_number`");
        reload(&site.routers[EDGE_2], "vpn_rd_number = 7", "");
        site.assert_settles();
    });
}

#[test]
fn our_own_route_without_its_route_target_is_reported_once_and_not_withdrawn() {
    isolated(|| {
        let mut site = Site::build();
        let _frr =
            site.stock(SpeakerKind::Frr, &frr_with("  no neighbor SAVNET send-community extended"));
        assert_held_counted_and_reported(&mut site, "must pass on extended communities");
        let counts = |router: &Router| {
            ["updates_received", "spas_advertised"].map(|key| peer_of(router)[key].take())
        };
        let router = &mut site.routers[EDGE_1];
        let before = counts(router);
        outlast_the_delay(router);
        assert!(counts(router) == before && before[1] != 0, "{before:?}");
        assert_eq!(router.process().unwrap().log().matches("`vpn_route_target`").count(), 1);
    });
}

#[test]
fn a_route_policy_that_removes_presence_spas_gets_a_warning() {
    isolated(|| {
        let mut site = Site::build();
        let config = stock_config(SpeakerKind::Bird)
            .replace("vpntab4; import all;", "vpntab4; import where net.len < 32;")
            .replace("vpntab6; import all;", "vpntab6; import where net.ip != 100:0:0:1::;");
        let _bird = site.stock(SpeakerKind::Bird, &config);
        site.start();
        let words = "no presence SPA comes from 10.0.0.11, 10.0.0.12";
        eventually(true, || site.status(BORDER)["warnings"].to_string().contains(words));
    });
}

#[test]
fn the_status_and_explain_name_an_spa_that_accept_prefixes_keeps_out() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "");
        edit(
            &site.routers[BORDER],
            "[[peer]]",
            "[[peer]]\naccept_prefixes = [\"10.0.0.0/8\", \"::/0\"]",
        );
        site.start();
        let warnings = || site.status(BORDER)["warnings"].to_string();
        eventually(true, || warnings().contains("may be denied: 192.0.2.0/24"));
        let reasons = site.explain_at_border("192.0.2.1").to_string();
        assert!(reasons.contains("outside `accept_prefixes` of peer 10.0.9.9"), "{reasons}");
        reload(&site.routers[EDGE_2], "\"192.0.2.0/24\", \"2001:db8:53::/48\"]", "]");
        sh(Some(site.namespace(EDGE_2)), "ip route del 192.0.2.0/24");
        eventually(false, || warnings().contains("accept_prefixes"));
    });
}

fn share_a_router_id(site: &mut Site, words: &str) {
    edit(&site.routers[EDGE_2], "router_id = \"10.0.0.12\"", "router_id = \"10.0.0.11\"");
    site.start();
    for router in [EDGE_1, EDGE_2] {
        site.wait_for_problem(router, words);
    }
    site.assert_nothing_legitimate_is_blocked(EDGE_1);
}

/// Whether a router has the second edge's anycast SPA. The border's SPA for the same prefix has the
/// source flag set.
fn has_anycast_spa(router: &Router) -> bool {
    let report = router.ask(&["show", "spa"]).unwrap();
    let mut spas = report["spas"].as_array().unwrap().iter();
    spas.any(|spa| spa["prefix"] == "192.0.2.0/24" && spa["source_flag"] == false)
}

/// The survivor's presence SPAs must not stand in for the other's, even after its own restart.
fn lose_one_twin(site: &mut Site) {
    site.wait_for_problem(BORDER, "two routers have had this `router_id`");
    site.routers[EDGE_2].stop(Signal::SIGTERM).unwrap();
    site.wait_for_problem(EDGE_1, "another router has used our `router_id`");
    site.reboot(EDGE_1);
    eventually(false, || site.status(EDGE_1)["starting"].take());
    site.assert_nothing_legitimate_is_blocked(BORDER);
    assert_eq!(site.status(BORDER)["healthy"], false);

    edit(&site.routers[EDGE_2], "router_id = \"10.0.0.11\"", "router_id = \"10.0.0.12\"");
    site.routers[EDGE_2].start().unwrap();
    eventually(true, || has_anycast_spa(&site.routers[EDGE_1]));
    site.routers[EDGE_1].ask(&["accept"]).unwrap();
    site.assert_settles();
}

#[test]
fn the_loss_of_one_of_two_routers_with_one_router_id_denies_nothing() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "stale_time = \"1s\"");
        share_a_router_id(&mut site, "SPAs with our router-id");
        lose_one_twin(&mut site);

        let mut site = Site::build();
        let config = stock_config(SpeakerKind::Bird)
            .replace("long lived graceful restart on;", "")
            .replace("graceful restart on;", "graceful restart off;");
        let _bird = site.stock(SpeakerKind::Bird, &config);
        share_a_router_id(&mut site, "SPAs with our router-id");
        lose_one_twin(&mut site);
    });
}

#[test]
fn a_router_that_starts_with_the_router_id_of_a_lost_one_does_not_stand_in_for_it() {
    isolated(|| {
        let mut site = Site::build();
        let mut reflector = site.savnet_reflector(&savnet(), "");
        edit(&site.routers[EDGE_1], "router_id = \"10.0.0.11\"", "router_id = \"10.0.0.12\"");
        site.routers[EDGE_2].start().unwrap();
        site.routers[BORDER].start().unwrap();
        eventually(true, || has_anycast_spa(&site.routers[BORDER]));
        site.routers[EDGE_2].stop(Signal::SIGTERM).unwrap();
        site.routers[EDGE_1].start().unwrap();
        let state_file = site.routers[EDGE_1].control_socket().with_added_extension("state.json");
        let stored = || std::fs::read_to_string(&state_file).unwrap_or_default();
        eventually(true, || stored().contains("shared_router_id"));
        reflector.stop(Signal::SIGKILL).unwrap();
        reflector.start().unwrap();
        eventually(false, || has_anycast_spa(&site.routers[BORDER]));
        site.assert_nothing_legitimate_is_blocked(BORDER);
    });
}

#[test]
fn a_router_that_is_over_the_reflectors_max_prefixes_from_the_start_is_missed() {
    isolated(|| {
        let mut site = Site::build();
        let reflector = site.savnet_reflector(&savnet(), "");
        reload(&reflector, "\"10.0.0.12\"", "\"10.0.0.12\"\nmax_prefixes = 1");
        site.start();
        for router in [EDGE_1, BORDER] {
            site.wait_for_problem(router, "origin source 10.0.0.12 is stale");
        }
        reload(&reflector, "max_prefixes = 1", "");
        site.assert_settles();
    });
}

#[test]
fn a_shared_router_id_behind_a_savnet_reflector_is_reported_by_all_three() {
    isolated(|| {
        let mut site = Site::build();
        let reflector = site.savnet_reflector(&savnet(), "");
        share_a_router_id(&mut site, "SPAs with our router-id");
        let log = site.routers[EDGE_1].process().unwrap().log();
        assert_eq!(log.matches("the same `router_id`").count(), 1, "{log}");
        let warnings = reflector.ask(&["show", "status"]).unwrap()["warnings"].to_string();
        assert!(warnings.contains("share the router-id 10.0.0.11"), "{warnings}");
    });
}

#[test]
fn a_shared_router_id_behind_a_stock_reflector_is_reported() {
    isolated(|| {
        for (kind, words) in [
            (SpeakerKind::Frr, "SPAs with our router-id"),
            (SpeakerKind::Bird, "SPAs with our router-id"),
            // GoBGP sends no route to a peer with its originator's identifier, so only the partner
            // is missed.
            (SpeakerKind::Gobgp, "or the same `router_id`"),
        ] {
            let mut site = Site::build();
            let _reflector = site.stock(kind, &stock_config(kind));
            share_a_router_id(&mut site, words);
        }
    });
}

#[test]
fn a_gobgp_that_sends_no_end_of_rib_and_is_never_silent_is_waited_for_only_so_long() {
    isolated(|| {
        let mut site = Site::build();
        let config = stock_config(SpeakerKind::Gobgp);
        let plain: Vec<_> =
            config.lines().filter(|line| !line.contains("graceful-restart")).collect();
        let _gobgp = site.stock(SpeakerKind::Gobgp, &plain.join("\n"));
        site.edit_all("[dataplane]", "[dataplane]\nstartup_wait = \"10s\"");
        site.start();
        let namespace = site.namespace(EDGE_2);
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // The loop is bounded, so that it also ends if the test fails.
                for _ in 0..150 {
                    if done.load(Ordering::Relaxed) {
                        break;
                    }
                    sh(Some(namespace), "ip route add 10.4.7.0/24 dev intf4; sleep 0.5; ip route del 10.4.7.0/24; sleep 0.5");
                }
            });
            eventually(true, || rules_of(&site.routers[EDGE_1], "intf2")["enforced"].take());
            done.store(true, Ordering::Relaxed);
        });
        site.assert_settles();
    });
}

#[test]
fn a_vpn_route_with_two_labels_from_bird_costs_nothing() {
    isolated(|| {
        let mut site = Site::build();
        let stack = "protocol static stack {
              vpn4 { table vpntab4; };
              route 64500:1 192.168.1.0/24 via 10.0.9.3 mpls 100/200;
            }";
        let config = stock_config(SpeakerKind::Bird).replace(
            "table vpntab4; import all; export all;",
            "table vpntab4; import all; export all; next hop keep;",
        );
        let bird = site.stock(SpeakerKind::Bird, &format!("{config}{stack}"));
        site.start();
        site.assert_settles();
        assert!(
            bird.ask("show route table vpntab4 export savnet1").unwrap().contains("192.168.1.0/24")
        );
        let peer = peer_of(&site.routers[EDGE_1]);
        assert_eq!(json!([peer["times_established"], peer["ignored"]]), json!([1, {}]));
    });
}

#[test]
fn three_reflectors_that_are_each_others_clients_do_not_wait_for_each_other() {
    isolated(|| {
        let start = |own: u8| {
            let mut text = format!(
                "asn = 64500\nrouter_id = \"127.0.0.{own}\"\n[bgp]\nlisten = [\"127.0.0.{own}:1790\"]\n\
                 [dataplane]\nbackend = \"none\"\nstartup_wait = \"1h\"\n"
            );
            for peer in (1..=3).filter(|&peer| peer != own) {
                text +=
                    &format!("[[peer]]\naddress = \"127.0.0.{peer}\"\nreflector_client = true\n");
            }
            let mut reflector = Router::with_config(&savnet(), &text, None).unwrap();
            reflector.start().unwrap();
            reflector
        };
        for reflector in &[1, 2, 3].map(start) {
            reflector.wait_until_settled().unwrap();
        }
    });
}
