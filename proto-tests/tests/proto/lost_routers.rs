//! A router that falls silent behind a reflector, with real daemons and real packets.

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::SpeakerKind;
use serde_json::{Value, json};

const LOST: &str = "origin source 10.0.0.12 is missing";

fn state_file(site: &Site, router: usize) -> std::path::PathBuf {
    site.routers[router].control_socket().with_added_extension("state.json")
}

/// Call this once the second edge's daemon is stopped and the reflector has forgotten its SPAs.
fn assert_survivors_hold_across_reboots(site: &mut Site) {
    for router in [EDGE_1, BORDER] {
        site.wait_for_problem(router, LOST);
    }
    site.assert_nothing_legitimate_is_blocked(EDGE_1);
    for router in [EDGE_1, BORDER] {
        site.reboot(router);
    }
    for router in [EDGE_1, BORDER] {
        eventually(false, || site.status(router)["starting"].take());
        site.wait_for_problem(router, LOST);
    }
    site.assert_nothing_legitimate_is_blocked(BORDER);
    site.routers[EDGE_2].start().unwrap();
    site.assert_settles();
}

#[test]
fn its_sources_stay_permitted_when_a_savnet_reflector_restarts() {
    isolated(|| {
        let mut site = Site::build();
        let mut reflector = site.savnet_reflector(&savnet(), "");
        site.start();
        site.assert_settles();
        site.routers[EDGE_2].stop(Signal::SIGTERM).unwrap();
        reflector.stop(Signal::SIGKILL).unwrap();
        reflector.start().unwrap();
        assert_survivors_hold_across_reboots(&mut site);
    });
}

#[test]
fn its_sources_stay_permitted_past_the_reflectors_stale_time_until_the_operator_accepts() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "stale_time = \"1s\"");
        site.start();
        site.assert_settles();
        site.routers[EDGE_2].stop(Signal::SIGTERM).unwrap();
        site.wait_for_problem(BORDER, LOST);
        site.assert_nothing_legitimate_is_blocked(BORDER);
        let reasons = site.explain_at_border("192.0.2.1");
        assert!(reasons.to_string().contains("waiting for router 10.0.0.12"), "{reasons}");

        // The operator says that the router is gone for good, and that outlasts a restart.
        let answer = site.routers[BORDER].ask(&["accept"]).unwrap().to_string();
        assert!(answer.contains("any more: 10.0.0.12."), "{answer}");
        assert!(!site.border_permits("192.0.2.1"));
        let stored =
            || serde_json::from_slice::<Value>(&std::fs::read(state_file(&site, BORDER)).unwrap());
        eventually(
            json!({"version": 1, "origins": ["10.0.0.11"], "advertises_presence": true}),
            || stored().unwrap(),
        );
        site.reboot(BORDER);
        site.routers[BORDER].wait_until_settled().unwrap();

        site.routers[EDGE_1].stop(Signal::SIGTERM).unwrap();
        site.wait_for_problem(BORDER, "origin source 10.0.0.11");
    });
}

fn stock_reflector_restarts(kind: SpeakerKind) {
    let mut site = Site::build();
    let reflector = site.stock(kind, &stock_config(kind));
    site.start();
    site.assert_settles();
    site.routers[EDGE_2].stop(Signal::SIGTERM).unwrap();
    drop(reflector);
    let _reflector = site.stock(kind, &stock_config(kind));
    assert_survivors_hold_across_reboots(&mut site);
}

#[test]
fn its_sources_stay_permitted_when_frr_restarts() {
    isolated(|| stock_reflector_restarts(SpeakerKind::Frr));
}

#[test]
fn its_sources_stay_permitted_when_gobgp_restarts() {
    isolated(|| stock_reflector_restarts(SpeakerKind::Gobgp));
}

#[test]
fn its_sources_stay_permitted_when_bird_restarts() {
    isolated(|| stock_reflector_restarts(SpeakerKind::Bird));
}

#[test]
fn a_multi_homed_list_only_counts_until_its_partner_has_been_heard() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.stock(SpeakerKind::Bird, &stock_config(SpeakerKind::Bird));
        site.routers[EDGE_1].start().unwrap();
        site.wait_for_problem(EDGE_1, "no other link with its tag");
        site.assert_nothing_legitimate_is_blocked(EDGE_1);
        let enforced =
            ["intf1", "intf2"].map(|name| rules_of(&site.routers[EDGE_1], name)["enforced"].take());
        assert_eq!(enforced, [true, false]);
    });
}

#[test]
fn a_state_file_that_cannot_be_read_holds_the_lists_and_is_kept_until_the_operator_accepts() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.stock(SpeakerKind::Bird, &stock_config(SpeakerKind::Bird));
        let file = state_file(&site, BORDER);
        let damaged = "{\"version\": 1, \"origins\": [\"10.0.";
        std::fs::write(&file, damaged).unwrap();
        site.start();
        site.wait_for_problem(BORDER, "cannot read the state file");
        eventually(2, || site.status(BORDER)["origins"].take());
        outlast_the_delay(&site.routers[BORDER]);
        assert!(site.border_permits("10.1.1.1"));
        assert_eq!(std::fs::read_to_string(&file).unwrap(), damaged);
        site.routers[BORDER].ask(&["accept"]).unwrap();
        site.assert_settles();
        eventually(true, || std::fs::read_to_string(&file).unwrap().contains("10.0.0.12"));
    });
}

#[test]
fn a_state_file_that_cannot_be_written_is_a_problem_until_it_can_and_one_that_is_removed_returns() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.stock(SpeakerKind::Bird, &stock_config(SpeakerKind::Bird));
        edit(&site.routers[BORDER], "[bgp]", "state_file = \"state/savnet.json\"\n[bgp]");
        site.routers[BORDER].start().unwrap();
        let obstacle = site.routers[BORDER].config().with_file_name("state");
        eventually(true, || obstacle.join("savnet.json").exists());
        std::fs::remove_dir_all(&obstacle).unwrap();
        std::fs::write(&obstacle, "").unwrap();
        site.routers[EDGE_1].start().unwrap();
        site.routers[EDGE_2].start().unwrap();
        site.wait_for_problem(BORDER, "cannot write the state file");
        std::fs::remove_file(&obstacle).unwrap();
        site.assert_settles();
        assert!(obstacle.join("savnet.json").exists());

        // The state file comes back although nothing changes.
        std::fs::remove_dir_all(&obstacle).unwrap();
        let stored = || std::fs::read_to_string(obstacle.join("savnet.json")).unwrap_or_default();
        eventually(true, || stored().contains("10.0.0.12"));
    });
}

#[test]
fn a_reload_that_points_a_peer_at_a_silent_address_does_not_grow_the_blocklist() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "");
        site.start();
        site.assert_settles();
        reload(&site.routers[BORDER], "10.0.9.9", "10.0.9.77");
        site.wait_for_problem(BORDER, "the table of peer 10.0.9.77 is missing");
        site.assert_nothing_legitimate_is_blocked(BORDER);
        reload(&site.routers[BORDER], "10.0.9.77", "10.0.9.9");
        site.assert_settles();
    });
}

#[test]
fn with_one_of_two_reflectors_down_the_lists_follow_the_other_in_both_directions() {
    isolated(|| {
        let mut site = Site::build();
        let [first, _second] = site.two_birds();
        site.start();
        site.assert_settles();
        drop(first);
        site.wait_for_problem(BORDER, "spa source 10.0.9.9 is stale");
        assert!(!site.border_permits("10.4.1.1") && site.border_permits("10.4.2.1"));
        sh(
            Some(site.namespace(EDGE_2)),
            "ip route del 10.4.1.0/24; ip route add 10.4.2.0/24 dev intf4",
        );
        eventually((true, false), || {
            (site.border_permits("10.4.1.1"), site.border_permits("10.4.2.1"))
        });
        assert!(site.explain_at_border("10.4.1.1").to_string().contains("is an old copy"));
    });
}

fn cut_second_edge_from_second_reflector(site: &Site) {
    sh(Some(site.namespace(EDGE_2)), &format!("ip route add unreachable {SECOND_REFLECTOR}"));
    let kill = format!("ss -K src {SECOND_REFLECTOR} dst 10.0.0.12 || true");
    sh(Some(site.reflector_namespace()), &kill);
}

#[test]
fn an_old_copy_that_one_bird_takes_from_the_other_blocks_nothing() {
    isolated(|| {
        let mut site = Site::build();
        let [first, _second] = site.two_birds_with(|other| {
            format!(
                "protocol bgp mate from savnet {{ neighbor {other} as 64500; rr client off; \
                 passive off; connect delay time 1; connect retry time 1; }}"
            )
        });
        site.start();
        site.assert_settles();
        let routes = || first.ask("show route table vpntab4 protocol mate").unwrap();
        eventually(true, || routes().contains("10.4.1.0/24"));
        cut_second_edge_from_second_reflector(&site);
        sh(Some(site.namespace(EDGE_2)), "ip route del 10.4.1.0/24");
        eventually(true, || site.border_permits("10.4.1.1"));
        assert!(routes().contains("10.4.1.0/24"));
    });
}

#[test]
fn an_old_copy_from_the_bird_that_an_edge_has_lost_blocks_nothing() {
    isolated(|| {
        let mut site = Site::build();
        let _reflectors = site.two_birds();
        site.start();
        site.assert_settles();
        // The border selects the copy of the reflector with the larger address, which is this one.
        cut_second_edge_from_second_reflector(&site);
        reload(
            &site.routers[EDGE_2],
            "shared_prefixes = [",
            "shared_prefixes = [\"10.4.1.0/24\", ",
        );
        sh(Some(site.namespace(EDGE_2)), "ip route del 2001:db8:4:1::/64");
        for source in ["10.4.1.1", "2001:db8:4:1::1"] {
            eventually(true, || site.border_permits(source));
        }
        let spas = site.routers[BORDER].ask(&["show", "spa"]).unwrap();
        let selected =
            spas["spas"].as_array().unwrap().iter().find(|spa| spa["prefix"] == "10.4.1.0/24");
        assert_eq!(selected.unwrap()["source_flag"], true);
    });
}

#[test]
fn bird_keeps_our_spas_when_a_reload_changes_the_md5_key() {
    isolated(|| {
        let mut site = Site::build();
        let bird = site.stock(SpeakerKind::Bird, &stock_config(SpeakerKind::Bird));
        site.start();
        site.assert_settles();
        let before = spas_of(&site.routers[EDGE_1]);
        let key = site.routers[EDGE_2].config().with_file_name("new.key");
        std::fs::write(&key, "not yet at the reflector").unwrap();
        reload(
            &site.routers[EDGE_2],
            example("reflectors/reflector.key").to_str().unwrap(),
            "new.key",
        );
        eventually(true, || {
            bird.ask("show protocols all savnet2").unwrap().contains("graceful restart active")
        });
        site.assert_nothing_legitimate_is_blocked(EDGE_1);
        assert_eq!(spas_of(&site.routers[EDGE_1]), before);
    });
}

#[test]
fn a_state_file_that_is_no_regular_file_is_refused_and_left_alone() {
    isolated(|| {
        let router = unstarted(None, "state_file = \"pipe\"\n[dataplane]\nbackend = \"none\"");
        let pipe = router.config().with_file_name("pipe");
        sh(None, &format!("mkfifo {}", pipe.display()));
        let output = router.command(&["run"]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("is not a regular file"));
        assert!(pipe.exists() && !pipe.is_file());
    });
}

#[test]
fn a_router_whose_last_source_was_removed_is_not_lost_when_it_restarts() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "");
        site.start();
        site.assert_settles();
        let text = std::fs::read_to_string(site.routers[BORDER].config()).unwrap();
        let local = &text[text.find("[local]").unwrap()..text.find("[[interface]]").unwrap()];
        site.routers[BORDER].stop(Signal::SIGTERM).unwrap();
        edit(&site.routers[BORDER], local, "");
        site.routers[BORDER].start().unwrap();
        eventually(false, || spas_of(&site.routers[EDGE_1]).contains(&"10.0.0.0/16".into()));
        site.routers[EDGE_1].wait_until_settled().unwrap();
        assert_eq!(site.status(EDGE_1)["origins"], 2);
    });
}

#[test]
fn a_sudden_growth_stays_held_back_across_a_restart_and_a_reboot() {
    isolated(|| {
        let mut site = Site::build();
        let _reflector = site.savnet_reflector(&savnet(), "");
        edit(&site.routers[BORDER], "own_prefixes = [", "own_prefixes = [\"11.0.0.0/8\", ");
        site.start();
        site.assert_settles();
        sh(Some(site.namespace(EDGE_2)), "ip route add 11.0.0.0/8 dev intf4");
        let stored = std::fs::read_to_string;
        eventually(true, || stored(state_file(&site, BORDER)).unwrap().contains("growth"));
        site.routers[BORDER].stop(Signal::SIGTERM).unwrap();
        site.routers[BORDER].start().unwrap();
        site.wait_for_problem(BORDER, "would suddenly grow");
        site.reboot(BORDER);
        site.wait_for_problem(BORDER, "would suddenly grow");
        assert!(site.border_permits("11.0.0.1"));

        site.routers[BORDER].ask(&["accept"]).unwrap();
        assert!(!site.border_permits("11.0.0.1"));
        eventually(false, || stored(state_file(&site, BORDER)).unwrap().contains("growth"));
    });
}
