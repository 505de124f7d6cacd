//! Feeds from which a router, a neighbour or a kind of record is missing, and feeds that are old.

use std::path::Path;
use std::time::{Duration, SystemTime};

use proto_tests::*;
use savnet_lab::{Namespace, Router, SpeakerKind};
use serde_json::{Value, json};

use crate::commands::{FAST, passes};
use crate::live_feeds::{route_line, source, speaker};

fn customer(name: &str, asn: u32, method: &str) -> String {
    format!(
        "[[interface]]\nname = \"{name}\"\nrole = \"customer\"\nneighbor_as = [{asn}]\n\
         method = \"{method}\"\naction = \"drop\"\n"
    )
}

fn problems(router: &Router) -> String {
    router.ask(&["show", "status"]).unwrap()["problems"].to_string()
}

fn enforced<const N: usize>(router: &Router, names: [&str; N]) -> [bool; N] {
    names.map(|name| rules_of(router, name)["enforced"] == true)
}

fn files(path: &Path) -> String {
    format!("[routes]\nfiles = [{path:?}]\n")
}

const COMPUTING: &str = "[dataplane]\nbackend = \"none\"\ntighten_delay = 0\n";

#[test]
fn a_missing_customer_holds_only_its_own_list_and_our_own_addresses() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let table = directory.path().join("routes");
        let first = route_line("10.1.0.0/16", "64501");
        replace_file(&table, &first);
        let config = format!(
            "{COMPUTING}[local]\nprefixes = [\"172.16.0.0/16\"]\n{}{}{}\
             [[interface]]\nname = \"up\"\nrole = \"provider\"\naction = \"drop\"\nblock = [\"192.168.0.0/16\"]",
            files(&table),
            customer("a", 64501, "efp-urpf-a"),
            customer("b", 64502, "efp-urpf-a"),
        );
        let router = daemon(None, &config);
        eventually([true, false, true], || enforced(&router, ["a", "b", "up"]));
        eventually(["192.168.0.0/16"], || prefixes_of(&router, "up"));
        assert!(problems(&router).contains("neighbor source AS64502 is missing"));
        let reasons = router.ask(&["explain", "up", "172.16.1.1"]).unwrap().to_string();
        assert!(reasons.contains("no route feed shows AS64502"), "{reasons}");
        let plan = router.ask(&["plan"]).unwrap();
        assert_eq!(plan["interfaces"][2]["prefixes"], json!(["192.168.0.0/16"]));
        let row = &router.ask(&["show", "routes"]).unwrap()["neighbors"][1];
        assert_eq!(
            json!([row["asn"], row["interfaces"], row["source"]]),
            json!([64502, ["b"], null])
        );

        // The customer uses the upper half of our space, which stays open when its route goes.
        replace_file(&table, &(first.clone() + &route_line("172.16.128.0/17", "64502")));
        let closed = ["172.16.0.0/17", "192.168.0.0/16"];
        eventually(closed, || prefixes_of(&router, "up"));
        eventually([true; 3], || enforced(&router, ["a", "b", "up"]));
        replace_file(&table, &first);
        eventually([true, false, true], || enforced(&router, ["a", "b", "up"]));
        assert_eq!(prefixes_of(&router, "up"), closed);

        // `accept` covers this loss, but not a later one.
        router.ask(&["accept"]).unwrap();
        assert_eq!(prefixes_of(&router, "up"), ["172.16.0.0/16", "192.168.0.0/16"]);
        replace_file(&table, &route_line("10.9.0.0/16", "64509"));
        eventually([false], || enforced(&router, ["a"]));
    });
}

#[test]
fn a_bmp_router_that_never_connects_is_named_and_holds_only_the_lists_that_need_routes() {
    isolated(|| {
        let config = format!(
            "{COMPUTING}startup_wait = \"1h\"\n[routes]\nbmp_listen = \"127.0.0.1:11019\"\n\
             bmp_routers = [\"127.0.0.1\", \"::1\", \"127.0.0.2\"]\n{}{}prefixes = [\"10.2.0.0/16\"]\n\
             [[interface]]\nname = \"lan\"\naction = \"drop\"",
            customer("a", 64501, "efp-urpf-a"),
            customer("b", 64502, "acl"),
        );
        let mut router = daemon(None, &config);
        eventually([false, true, true], || enforced(&router, ["a", "b", "lan"]));
        let problems = problems(&router);
        assert!(
            problems.contains("127.0.0.2 is missing") && !problems.contains("::1"),
            "{problems}"
        );

        router.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
        edit(&router, "\"1h\"", "0");
        router.start().unwrap();
        eventually(true, || {
            router.process().unwrap().log().contains("bmp source 127.0.0.2 is missing")
        });
    });
}

#[test]
fn a_cache_without_aspas_does_not_stand_in_for_one_that_had_them() {
    isolated(|| {
        let bench = Bench::build();
        let roas = [("10.1.0.0/16", 64501), ("10.2.0.0/16", 64502)];
        let timers = ["-protocol", "2", "-rtr.refresh", "1", "-rtr.retry", "1", "-rtr.expire", "3"];
        let mut with_aspas = Cache::start(&bench.router, &roas, &[(64502, &[64501])], &timers);
        let other = ["-protocol", "2", "-bind", "127.0.0.1:3324"];
        let _without = Cache::start(&bench.router, &roas, &[], &other);
        let config = format!(
            "{FAST}{}[rpki]\nrtr = [\"{}\", \"127.0.0.1:3324\"]",
            customer("in", 64501, "bar-sav"),
            Cache::ADDRESS
        );
        let mut router = daemon(Some(&bench.router), &config);
        eventually("[]", || problems(&router));
        eventually(false, || passes(&bench, &router, "10.3.0.9"));
        with_aspas.stop();
        eventually([false], || {
            assert!(passes(&bench, &router, "10.2.0.9"));
            enforced(&router, ["in"])
        });
        assert!(problems(&router).contains("missing: rtr source 127.0.0.1:3323 is expired"));

        router.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
        router.start().unwrap();
        eventually(true, || problems(&router).contains("incomplete: rtr source 127.0.0.1:3323"));
    });
}

#[test]
fn a_cache_whose_data_never_changes_expires() {
    isolated(|| {
        let namespace = Namespace::new().unwrap();
        let mut cache =
            Cache::start(&namespace, &[("10.1.0.0/16", 64501)], &[], &["-rtr.refresh", "1"]);
        let config = format!(
            "{COMPUTING}{}[rpki]\nrtr = [\"{}\"]\nmax_age = \"3s\"",
            customer("in", 64501, "bar-sav"),
            Cache::ADDRESS
        );
        let router = daemon(Some(&namespace), &config);
        eventually("expired", || source(&router, "rtr")["state"].take());
        assert!(source(&router, "rtr")["unchanged_seconds"].as_u64() >= Some(3));
        eventually([false], || enforced(&router, ["in"]));
        reload(&router, "\"3s\"", "\"1h\"");
        cache.serve(&[("10.2.0.0/16", 64501)], &[]);
        eventually(json!([true, ["10.2.0.0/16"]]), || {
            let rules = rules_of(&router, "in");
            json!([rules["enforced"], rules["prefixes"]])
        });
    });
}

#[test]
fn an_old_route_file_gets_a_warning_and_then_only_counts() {
    let router =
        unstarted(None, &(files("routes".as_ref()) + &customer("in", 64501, "efp-urpf-a")));
    let table = router.config().with_file_name("routes");
    let plan = |lines: &str, days: u64| -> (Value, String) {
        std::fs::write(&table, lines).unwrap();
        let written = SystemTime::now() - Duration::from_secs(days * 24 * 3600);
        std::fs::File::options().write(true).open(&table).unwrap().set_modified(written).unwrap();
        let mut plan = router.ask(&["plan"]).unwrap();
        (plan["interfaces"][0]["enforced"].take(), plan["warnings"].to_string())
    };
    let lines = route_line("10.1.0.0/16", "64501") + &route_line("3fff::/32", "64501");
    assert_eq!(plan(&lines, 0), (json!(true), "[]".into()));
    for (lines, days, is_enforced, words) in [
        (lines.clone(), 2, true, "has not changed for 48 hours"),
        (lines.clone(), 31, false, "longer than `max_age`"),
        (lines.replace("|0|B|", "|1700000000|B|"), 0, true, "newest record is from 2023-11-14"),
        (route_line("10.1.0.0/16", "64501"), 0, true, "no route feed has any IPv6 route"),
    ] {
        let (enforced, warnings) = plan(&lines, days);
        assert!(enforced == is_enforced && warnings.contains(words), "{enforced} {warnings}");
    }
}

#[test]
fn show_routes_says_which_routes_the_methods_leave_out() {
    let config = files("routes".as_ref()) + "[rpki]\nfiles = [\"roas\"]\n";
    let router = unstarted(None, &(config + &customer("in", 64501, "bar-sav")));
    let lines = [
        ("0.0.0.0/0", "64505"),
        ("10.0.0.0/8", "64501"),
        ("10.1.0.0/16", "64501 64500 64505"),
        ("10.2.0.0/16", "64501"),
        ("11.0.0.0/8", "64501"),
    ];
    let lines: String = lines.iter().map(|(prefix, path)| route_line(prefix, path)).collect();
    std::fs::write(router.config().with_file_name("routes"), lines).unwrap();
    let roas = r#"{"roas": [{"asn": 64502, "prefix": "10.2.0.0/16"}]}"#;
    std::fs::write(router.config().with_file_name("roas"), roas).unwrap();
    let report = router.ask(&["show", "routes", "--offline", "10.0.0.0/9"]).unwrap();
    let ignored = report["routes"].as_array().unwrap().iter().map(|route| route["ignored"].clone());
    let expected = json!([
        "by every method: it is a default route",
        null,
        "by every method: its path loops through our AS",
        "by bar-sav: it is ROV-invalid"
    ]);
    assert_eq!(Value::from_iter(ignored), expected);
    let error = router.ask(&["show", "status", "10.0.0.0/9"]).unwrap_err().to_string();
    assert!(error.contains("only `show routes`"), "{error}");
}

#[test]
fn the_kernels_routes_show_what_a_feed_lacks_on_each_kind_of_link() {
    isolated(|| {
        let bench = Bench::build();
        let bird = |extra: &str| {
            format!(
                "router id 192.0.2.9; protocol device {{}}
            protocol static {{ ipv4; route 10.1.0.0/16 blackhole {{ bgp_path.prepend(64501); }};
              route 10.5.0.0/16 blackhole {{ bgp_path.prepend(64505); }}; {extra} }}
            protocol bgp {{ local 192.0.2.2 as 64500; neighbor 192.0.2.1 as 64500; passive; direct;
              ipv4 {{ import none; export all; }}; }}"
            )
        };
        let _feed = speaker(SpeakerKind::Bird, &bird("route 10.8.0.0/24 blackhole;"), &bench.near);
        let config = format!(
            "own_prefixes = [\"172.16.0.0/16\"]\n{FAST}[local]\nprefixes = [\"172.16.0.0/16\"]\n\
             [[peer]]\naddress = \"192.0.2.2\"\nlocal_address = \"192.0.2.1\"\nfamilies = [\"unicast\"]\n\
             {}block = [\"::/0\"]\n[[interface]]\nname = \"out\"\nrole = \"provider\"\naction = \"drop\"",
            customer("in", 64501, "efp-urpf-a")
        );
        let router = daemon(Some(&bench.router), &config);
        let ip = |command: &str| sh(Some(&bench.router), &format!("ip {command}"));
        let state = || {
            let status = router.ask(&["show", "status"]).unwrap();
            (
                status["interfaces"][0]["held_families"]["ipv4"] == true,
                passes(&bench, &router, "10.9.0.1"),
            )
        };
        let running = (false, false);
        let open = (true, true);
        eventually(running, state);

        // A provider that the feed leaves out altogether is not a gap, but one that it has
        // only in part is.
        ip("route add 10.6.0.0/16 via 198.51.100.2 proto bgp");
        outlast_the_delay(&router);
        assert_eq!(state(), running);
        ip("route add 10.5.0.0/16 via 198.51.100.2 proto bgp");
        eventually(open, state);
        ip("route del 10.6.0.0/16");
        eventually(running, state);

        // The feed has this prefix, but not from the customer.
        ip("route add 10.8.0.0/24 via 192.0.2.2 proto bird");
        eventually(open, state);
        ip("route del 10.8.0.0/24");
        ip("route add 172.16.128.0/17 via 192.0.2.2 proto bgp");
        eventually(["172.16.0.0/17"], || prefixes_of(&router, "out"));
        ip("route del 172.16.128.0/17");

        ip("link add core up type veth peer name other; ip link set other up");
        ip("route add 172.16.9.0/26 dev core proto bird");
        let warnings = || router.ask(&["show", "status"]).unwrap()["warnings"].to_string();
        eventually(true, || warnings().contains("any of BIRD's routes out of core"));
        ip("route add 10.7.0.0/16 dev core proto bgp");
        eventually(open, state);
        // The kernel removes both routes without a notification.
        ip("link set core down");
        eventually(running, state);
    });
}
