//! The commands, on one router.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::Router;
use serde_json::json;

pub(crate) const FAST: &str = "[dataplane]\ntighten_delay = \"0s\"\n";
pub(crate) const EDGE: &str = "[[interface]]\nname = \"in\"\naction = \"drop\"\n";

pub(crate) fn passes(bench: &Bench, router: &Router, source: &str) -> bool {
    let dropped = || {
        router.ask(&["show", "status"]).unwrap()["interfaces"][0]["ipv4"]["dropped"]
            .as_u64()
            .unwrap()
    };
    bench.verdicts(&[source.parse().unwrap()], dropped)[0]
}

pub(crate) fn tables(bench: &Bench) -> String {
    sh(Some(&bench.router), "nft list tables")
}

/// The one line that a failing command prints.
fn refusal(mut command: Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        (output.status.code(), output.stdout.len(), message.lines().count()),
        (Some(1), 0, 1),
        "{message}"
    );
    message
}

#[test]
fn a_taken_port_a_missing_privilege_or_a_second_daemon_gets_one_message_and_changes_nothing() {
    isolated(|| {
        let bench = Bench::build();
        let config =
            format!("asn = 1\nrouter_id = \"192.0.2.1\"\n{EDGE}[[peer]]\naddress = \"192.0.2.2\"");
        let router = Router::with_config(&savnet(), &config, Some(bench.router.clone())).unwrap();
        let other_listener = bench.router.enter(|| TcpListener::bind("0.0.0.0:1790")).unwrap();
        assert!(refusal(router.command(&["run"])).contains("cannot listen on 0.0.0.0:1790"));
        drop(other_listener);

        let mut powerless = bench.router.command("setpriv");
        powerless
            .args(["--bounding-set", "-all", "--inh-caps", "-all"])
            .arg(savnet())
            .args(router.command(&["run"]).get_args());
        assert!(refusal(powerless).contains("CAP_NET_ADMIN"));
        assert!(refusal(router.command(&["show", "status"])).contains("no daemon is running"));
        assert_eq!((tables(&bench), router.control_socket().exists()), (String::new(), false));

        let first = daemon(Some(&bench.router), EDGE);
        assert!(refusal(router.command(&["run"])).contains("another savnet"));
        assert!(refusal(first.command(&["run"])).contains("another savnet is already running"));
        assert!(
            refusal(first.command(&["explain", "out", "10.0.0.1"])).contains("out is not filtered")
        );
        assert_eq!(first.control_socket().metadata().unwrap().permissions().mode() & 0o777, 0o660);
    });
}

#[test]
fn the_rules_outlive_the_daemon_until_they_are_flushed() {
    isolated(|| {
        let bench = Bench::build();
        let mut router = daemon(
            Some(&bench.router),
            &format!("{FAST}{EDGE}block = [\"192.0.2.0/25\"]\npermit = [\"10.0.0.0/8\"]"),
        );
        router.wait_until_settled().unwrap();
        let expected = json!({"name": "in", "list": "allow", "action": "drop", "rate_limit": null, "enforced": true,
                              "urpf": "none", "prefixes": ["10.0.0.0/8", "192.0.2.0/24", "2001:db8:a::/64"]});
        assert_eq!(rules_of(&router, "in"), expected);
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            router.stop(signal).unwrap();
            assert_eq!(tables(&bench), "table inet savnet\n");
            router.start().unwrap();
            assert!(!passes(&bench, &router, "203.0.113.9") && passes(&bench, &router, "10.0.0.9"));
        }
        router.stop(Signal::SIGTERM).unwrap();
        for _ in 0..2 {
            router.ask(&["flush"]).unwrap();
            assert_eq!(tables(&bench), "");
        }
    });
}

#[test]
fn the_backend_none_reports_and_flushes_an_earlier_daemons_rules_but_not_a_running_ones() {
    isolated(|| {
        let bench = Bench::build();
        let [mut filtering, mut computing] = ["", "backend = \"none\"\n"].map(|backend| {
            unstarted(Some(&bench.router), &format!("{FAST}{backend}[bgp]\nlisten = []\n{EDGE}"))
        });
        for with_daemon in [true, false] {
            filtering.start().unwrap();
            filtering.wait_until_settled().unwrap();
            computing.ask(&["flush"]).unwrap();
            filtering.stop(Signal::SIGTERM).unwrap();
            assert_eq!(tables(&bench), "table inet savnet\n");
            assert!(computing.ask(&["check"]).unwrap().to_string().contains("earlier daemon"));
            if with_daemon {
                computing.start().unwrap();
                let status = computing.ask(&["show", "status"]).unwrap();
                assert!(status["problems"].to_string().contains("earlier daemon"), "{status}");
            }
            computing.ask(&["flush"]).unwrap();
            assert_eq!(tables(&bench), "");
            if with_daemon {
                computing.ask(&["reload"]).unwrap();
                computing.wait_until_settled().unwrap();
                computing.stop(Signal::SIGTERM).unwrap();
            }
        }
    });
}

#[test]
fn an_absent_interface_is_filtered_as_soon_as_it_has_the_name() {
    isolated(|| {
        let bench = Bench::build();
        let router = daemon(
            Some(&bench.router),
            &format!("{FAST}{}prefixes = [\"10.0.0.0/24\"]", EDGE.replace("\"in\"", "\"late\"")),
        );
        assert_eq!(
            (spas_of(&router), prefixes_of(&router, "late")),
            (vec!["10.0.0.0/24".into()], vec!["10.0.0.0/24".into()])
        );
        assert!(passes(&bench, &router, "203.0.113.9"));
        sh(
            Some(&bench.router),
            "ip link set in down; ip link set in name late; ip link set late up",
        );
        eventually(["10.0.0.0/24", "192.0.2.0/24"], || prefixes_of(&router, "late"));
        eventually(true, || sh(Some(&bench.near), "ip link show eth0").contains("state UP"));
        assert!(!passes(&bench, &router, "203.0.113.9") && passes(&bench, &router, "10.0.0.9"));
    });
}

#[test]
fn check_and_the_status_name_what_would_defeat_the_filters() {
    isolated(|| {
        let bench = Bench::build();
        sh(
            Some(&bench.router),
            "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter; ip link add br0 type bridge; ip link set in master br0",
        );
        let customer = "[[interface]]\nname = \"absent\"\nrole = \"customer\"\naction = \"drop\"\n";
        let router = daemon(Some(&bench.router), &format!("{EDGE}{customer}"));
        for command in [&["check"][..], &["show", "status"]] {
            let warnings = router.ask(command).unwrap()["warnings"].to_string();
            for words in [
                "net.ipv4.conf.all.rp_filter is 1",
                "in is a port of br0",
                "absent does not exist",
                "`own_prefixes`",
                "no route feed",
            ] {
                assert!(warnings.contains(words), "{words}: {warnings}");
            }
        }
    });
}

#[test]
fn plan_enforces_a_list_exactly_when_a_daemon_with_the_same_files_does() {
    isolated(|| {
        let roas = r#""roas": [{"asn": 64501, "prefix": "198.51.100.0/24", "maxLength": 24}]"#;
        let current = format!("{{{roas}}}");
        let empty = r#"{"roas": []}"#;
        let expired = format!(r#"{{"metadata": {{"buildtime": "2020-01-01T00:00:00Z"}}, {roas}}}"#);
        for (second_file, rest, enforced) in [
            (&*current, "", true),
            (&expired, "", false),
            (empty, "", false),
            (&current, "[[peer]]\naddress = \"127.0.0.2\"\npassive = true", false),
        ] {
            let mut router = unstarted(
                None,
                &format!(
                    "{FAST}backend = \"none\"\nstartup_wait = \"1s\"\n[routes]\nfiles = [\"routes\"]\n\
                     [rpki]\nfiles = [\"first\", \"second\"]\n[[interface]]\nname = \"in\"\n\
                     role = \"customer\"\nneighbor_as = [64501]\nmethod = \"bar-sav\"\n\
                     action = \"drop\"\n{rest}"
                ),
            );
            let route =
                "TABLE_DUMP2|1|B|192.0.2.2|64501|198.51.100.0/24|64501|IGP|192.0.2.2|0|0||NAG||\n";
            for (name, text) in [("routes", route), ("first", &current), ("second", second_file)] {
                std::fs::write(router.config().with_file_name(name), text).unwrap();
            }
            let plan = router.ask(&["plan"]).unwrap();
            assert_eq!(plan["interfaces"][0]["enforced"], enforced, "{plan}");
            assert_eq!(plan["warnings"].to_string().contains("would only count"), !enforced);
            router.start().unwrap();
            outlast_the_delay(&router);
            eventually(json!([enforced, plan["interfaces"][0]["prefixes"]]), || {
                let list = rules_of(&router, "in");
                json!([list["enforced"], list["prefixes"]])
            });
        }
    });
}

#[test]
fn plan_only_counts_on_an_edge_whose_sources_it_cannot_know() {
    for (prefixes, enforced, words) in [
        ("", false, "in would only count: its sources are the kernel's routes"),
        ("prefixes = [\"10.1.0.0/24\"]", true, "the kernel's routes out of in are left out"),
    ] {
        let plan = unstarted(None, &format!("{EDGE}{prefixes}")).ask(&["plan"]).unwrap();
        assert_eq!(plan["interfaces"][0]["enforced"], enforced);
        assert!(plan["warnings"].to_string().contains(words), "{plan}");
    }
}
