//! Changes of routes, ROAs and ASPAs reach the kernel by themselves.

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Description, Lab, Router, Speaker, SpeakerKind};
use serde_json::{Value, json};

use crate::commands::{FAST, passes};

const BICONE: &str = "[[interface]]\nname = \"in\"\nrole = \"customer\"\nneighbor_as = [64501]\nmethod = \"bicone\"\naction = \"drop\"\n[bicone]\nproviders = [64505]\n";

pub(crate) fn source(router: &Router, kind: &str) -> Value {
    let status = router.ask(&["show", "status"]).unwrap();
    status["sources"]
        .as_array()
        .unwrap()
        .iter()
        .find(|source| source["kind"] == kind)
        .unwrap()
        .clone()
}

pub(crate) fn route_line(prefix: &str, path: &str) -> String {
    format!(
        "TABLE_DUMP2|0|B|192.0.2.2|{}|{prefix}|{path}|IGP|192.0.2.2|0|0||NAG||\n",
        path.split(' ').next().unwrap()
    )
}

#[test]
fn the_drafts_figures_pass_with_bicone_where_efp_urpf_blocks() {
    isolated(|| {
        for (figure, legitimate, efp_blocks) in
            [("bicone-figure-1", 6, 4), ("bicone-figure-2", 8, 2)]
        {
            let totals = Lab::build(Description::load(&example(figure)).unwrap(), &savnet())
                .unwrap()
                .run()
                .unwrap()
                .totals;
            let figures = |index: usize| {
                (
                    totals[index].method.as_str(),
                    totals[index].legitimate_blocked,
                    totals[index].spoofed_passed,
                )
            };
            assert_eq!(
                (totals[0].legitimate, figures(0), figures(1)),
                (legitimate, ("savnet", 0, 0), ("EFP-uRPF", efp_blocks, 0))
            );
        }
    });
}

#[test]
fn roas_and_aspas_from_stayrtr_reach_the_kernel() {
    isolated(|| {
        let bench = Bench::build();
        let roas = [("10.5.0.0/16", 64505), ("10.7.0.0/16", 64507), ("10.5.0.0/16", 0)];
        let mut cache = Cache::start(&bench.router, &roas, &[], &["-protocol", "2"]);
        // The second cache never answers.
        let router = daemon(
            Some(&bench.router),
            &format!("{FAST}{BICONE}[rpki]\nrtr = [\"{}\", \"[::1]:9\"]", Cache::ADDRESS),
        );
        eventually(false, || passes(&bench, &router, "10.5.0.9"));
        assert!(passes(&bench, &router, "10.7.0.9"));

        cache.serve(&roas, &[(64505, &[0, 64507])]);
        eventually(false, || passes(&bench, &router, "10.7.0.9"));
        let reasons = router.ask(&["explain", "in", "10.7.0.9"]).unwrap()["reasons"].take();
        assert_eq!(reasons[1], "AS64507 is a provider of AS64505, by the ASPA of AS64505");
        cache.serve(&[roas[0], roas[1], ("10.7.0.0/24", 64501)], &[(64505, &[0, 64507])]);
        eventually(true, || passes(&bench, &router, "10.7.0.9"));
        assert!(!passes(&bench, &router, "10.7.1.9"));
    });
}

#[test]
fn an_older_cache_gives_roas_and_says_that_aspas_are_unavailable() {
    isolated(|| {
        for version in ["0", "1"] {
            let namespace = savnet_lab::Namespace::new().unwrap();
            let _cache =
                Cache::start(&namespace, &[("10.5.0.0/16", 64505)], &[], &["-protocol", version]);
            let router = daemon(
                Some(&namespace),
                &format!("{FAST}{BICONE}[rpki]\nrtr = [\"{}\"]", Cache::ADDRESS),
            );
            eventually(["10.5.0.0/16"], || prefixes_of(&router, "in"));
            assert!(
                source(&router, "rtr")["note"].as_str().unwrap().contains("ASPAs are unavailable")
            );
        }
    });
}

#[test]
fn a_cache_that_shrinks_is_held_back_and_one_that_goes_away_expires() {
    isolated(|| {
        let bench = Bench::build();
        // Each more-specific of another AS is a hole that the loss of its ROA would close.
        let holes: Vec<_> = (0..9).map(|n| format!("10.5.{}.0/24", 2 * n)).collect();
        let all: Vec<_> = [("10.5.0.0/16", 64505)]
            .into_iter()
            .chain(holes.iter().map(|hole| (hole.as_str(), 64509)))
            .collect();
        let mut cache = Cache::start(
            &bench.router,
            &all,
            &[],
            &["-rtr.refresh", "1", "-rtr.retry", "1", "-rtr.expire", "3"],
        );
        let router = daemon(
            Some(&bench.router),
            &format!("{FAST}{BICONE}[rpki]\nrtr = [\"{}\"]", Cache::ADDRESS),
        );
        eventually(false, || passes(&bench, &router, "10.5.1.9"));
        let list = prefixes_of(&router, "in");
        let condition =
            || json!(["state", "entries"].map(|key| source(&router, "rtr")[key].take()));
        for (served, state) in [(5, "held back"), (0, "held back"), (10, "whole")] {
            cache.serve(&all[..served], &[]);
            eventually(json!([state, served]), condition);
            assert_eq!(prefixes_of(&router, "in"), list);
        }

        cache.serve(&all[..1], &[]);
        eventually(json!(["held back", 1]), condition);
        router.ask(&["accept"]).unwrap();
        eventually(["10.5.0.0/16"], || prefixes_of(&router, "in"));

        cache.stop();
        eventually(json!(["expired", 1]), condition);
        eventually(false, || rules_of(&router, "in")["enforced"].take());
        assert!(passes(&bench, &router, "10.5.1.9"));
        cache.resume();
        eventually(false, || passes(&bench, &router, "10.5.1.9"));
    });
}

#[test]
fn files_are_read_again_and_a_cut_off_one_changes_nothing() {
    isolated(|| {
        let bench = Bench::build();
        let directory = tempfile::tempdir().unwrap();
        let routes = directory.path().join("routes.txt");
        let roas = directory.path().join("roas.json");
        let export = r#"{"roas": [{"asn": 64502, "prefix": "10.2.0.0/16"}]}"#;
        replace_file(&routes, &route_line("10.1.0.0/16", "64501"));
        let interface = BICONE.replace("\"bicone\"", "\"bar-sav\"");
        let config = format!(
            "{FAST}startup_wait = 0\n{interface}[routes]\nfiles = [{routes:?}]\n[rpki]\nfiles = [{roas:?}]"
        );
        let router = daemon(Some(&bench.router), &config);
        eventually(true, || prefixes_of(&router, "in").contains(&"10.1.0.0/16".into()));
        assert!(passes(&bench, &router, "10.2.0.9"), "without its RPKI file the list only counts");

        replace_file(&roas, export);
        eventually(false, || passes(&bench, &router, "10.2.0.9"));
        replace_file(&routes, &route_line("10.1.0.0/16", "64501 64502"));
        eventually(true, || passes(&bench, &router, "10.2.0.9"));
        replace_file(&roas, &export[..20]);
        eventually("stale", || source(&router, "rpki-file")["state"].take());
        assert!(source(&router, "rpki-file")["problem"].as_str().unwrap().contains("cut off"));
        assert!(passes(&bench, &router, "10.2.0.9") && !passes(&bench, &router, "10.3.0.9"));

        replace_file(
            &roas,
            &export.replace(
                "{\"roas",
                "{\"metadata\": {\"buildtime\": \"2020-01-01T00:00:00Z\"}, \"roas",
            ),
        );
        eventually("expired", || source(&router, "rpki-file")["state"].take());
        eventually(true, || passes(&bench, &router, "10.3.0.9"));
    });
}

pub(crate) fn speaker(
    kind: SpeakerKind,
    config: &str,
    namespace: &savnet_lab::Namespace,
) -> Speaker {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    Speaker::start(kind, file.path(), namespace).unwrap()
}

/// The customer AS64501 on `near`, which announces 10.1.0.0/16, and 10.2.0.0/16 while `second` is
/// enabled.
fn customer(bench: &Bench) -> Speaker {
    let config = "router id 192.0.2.2; protocol device {} protocol static { ipv4; route 10.1.0.0/16 blackhole; }
        protocol static second { disabled; ipv4; route 10.2.0.0/16 blackhole; }
        protocol bgp { local as 64501; neighbor 192.0.2.1 as 64500; connect delay time 1; connect retry time 1; error wait time 1, 1;
                       ipv4 { import none; export all; }; }";
    speaker(SpeakerKind::Bird, config, &bench.near)
}

fn bmp_daemon(bench: &Bench) -> Router {
    let interface = BICONE.replace("\"bicone\"", "\"efp-urpf-a\"");
    daemon(
        Some(&bench.router),
        &format!(
            "{FAST}{interface}[routes]\nbmp_listen = \"127.0.0.1:11019\"\nbmp_routers = [\"127.0.0.1\"]"
        ),
    )
}

#[test]
fn routes_by_bmp_from_frr_and_gobgp_reach_the_kernel_and_outlast_the_connection() {
    isolated(|| {
        for (kind, file) in
            [(SpeakerKind::Frr, "bmp/bgpd.conf"), (SpeakerKind::Gobgp, "bmp/gobgpd.toml")]
        {
            let bench = Bench::build();
            let router = bmp_daemon(&bench);
            let customer = customer(&bench);
            let mut monitored = Speaker::start(kind, &example(file), &bench.router).unwrap();
            eventually(false, || passes(&bench, &router, "10.2.0.9"));
            assert!(passes(&bench, &router, "10.1.0.9"));
            for (command, passed) in [("enable second", true), ("disable second", false)] {
                customer.ask(command).unwrap();
                eventually(passed, || passes(&bench, &router, "10.2.0.9"));
            }
            monitored.process().signal(Signal::SIGKILL).unwrap();
            eventually("stale", || source(&router, "bmp")["state"].take());
            assert!(passes(&bench, &router, "10.1.0.9") && !passes(&bench, &router, "10.2.0.9"));
        }
    });
}

#[test]
fn frr_without_soft_reconfiguration_is_flagged_and_a_stranger_is_refused() {
    isolated(|| {
        let bench = Bench::build();
        let mut router = bmp_daemon(&bench);
        let _customer = customer(&bench);
        let config = std::fs::read_to_string(example("bmp/bgpd.conf")).unwrap();
        let config = config.replace("unicast post-policy", "unicast pre-policy");
        let _frr = speaker(SpeakerKind::Frr, &config, &bench.router);
        eventually(true, || {
            source(&router, "bmp")["problem"].to_string().contains("soft-reconfiguration inbound")
        });
        assert!(
            passes(&bench, &router, "10.1.0.9") && rules_of(&router, "in")["enforced"] == false
        );

        let stranger =
            || std::io::Result::Ok(ScriptedPeer::connect("127.0.0.9", "127.0.0.1:11019").receive());
        assert_eq!(bench.router.enter(stranger).unwrap(), None);
        assert!(router.process().unwrap().log().contains("not in `bmp_routers`"));
    });
}
