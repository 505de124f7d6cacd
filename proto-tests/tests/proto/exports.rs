//! Exports, read by the real parsers where there are any.

use proto_tests::*;
use savnet_lab::Router;

const INTERFACES: &str = r#"
[local]
prefixes = ["10.0.0.0/16", "3fff::/32"]
[[interface]]
name = "in"
prefixes = ["10.1.0.0/24", "10.1.1.1"]
action = "drop"
[[interface]]
name = "up;{#$x'é}"
role = "provider"
action = "rate-limit"
loose_urpf = true
[[interface]]
name = "ppp*"
permit = ["0.0.0.0/0"]
"#;

fn export(router: &Router, format: &str, flags: &[&str]) -> String {
    let output =
        router.command(&[&["export", "--format", format], flags].concat()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn offline(format: &str) -> String {
    export(&unstarted(None, INTERFACES), format, &["--offline"])
}

/// How many packets on `in` the exported nftables table has denied.
pub(crate) fn denied_by_export(bench: &Bench) -> u64 {
    let chain = sh(Some(&bench.router), "nft list chain inet savnet_export savnet_in_v4_v6");
    let (_, from_count) = chain.split_once("counter packets ").unwrap();
    from_count.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn nft_bird_and_frr_read_our_exports_and_the_nftables_one_filters() {
    isolated(|| {
        let bench = Bench::build();
        let directory = tempfile::tempdir().unwrap();
        let check = |text: &str, command: &str| {
            std::fs::write(directory.path().join("export"), text).unwrap();
            sh(Some(&bench.router), &format!("cd {}; {command}", directory.path().display()))
        };
        let uses = "router id 1.1.1.1; protocol device {} filter f { if net ~ savnet_in_v4 || net ~ savnet_in_v6 then accept; reject; }";
        check(&(offline("bird") + uses), "bird -p -c export");
        check(&offline("frr"), "touch vtysh.conf; vtysh --config_dir . -C -f export");
        check(&offline("frr").replace("permit", "allow"), "! vtysh --config_dir . -C -f export");
        check(&offline("nftables"), "nft -c -f export; nft -f export; nft -f export");

        let sources =
            ["10.1.0.9", "10.1.1.1", "10.1.1.2", "3fff::9"].map(|source| source.parse().unwrap());
        assert_eq!(
            bench.verdicts(&sources, || denied_by_export(&bench)),
            [true, true, false, false]
        );
    });
}

#[test]
fn junos_and_ios_xr_get_a_complete_source_filter() {
    let junos = offline("junos");
    for line in [
        "term listed { from { source-prefix-list { savnet_in_v4; } } then accept; }",
        "term rest { then { count savnet_in_v4; discard; } }",
        "then { policer savnet_up_3b_7b_23_24x_27_c3_a9_7d_v6; count",
    ] {
        assert!(junos.contains(line), "{junos}");
    }
    let statements: String = junos.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(statements.matches('{').count(), statements.matches('}').count());
    assert!(
        !statements.contains("source-prefix-list { savnet_in_v6"),
        "an empty list gets no term"
    );

    let expected = "ipv4 access-list savnet_in_v4\n 1 permit ipv4 any 224.0.0.0/24\n 2 permit ipv4 any 255.255.255.255/32\n \
                    3 permit ipv4 10.1.0.0/24 any\n 4 permit ipv4 10.1.1.1/32 any\n 5 deny ipv4 any any\n!\n";
    assert!(offline("iosxr").contains(expected));
}

#[test]
fn the_daemon_exports_what_it_shows_and_a_name_that_nft_cannot_express_is_refused() {
    isolated(|| {
        let router = daemon(
            None,
            &format!("[dataplane]\nbackend = \"none\"\ntighten_delay = 0\n{INTERFACES}"),
        );
        let shown = router.ask(&["show", "rules"]).unwrap();
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&export(&router, "json", &[])).unwrap(),
            shown
        );
        assert_eq!(
            export(&router, "text", &[]),
            offline("text").replace("ppp* allow 0.0.0.0/0\n", "")
        );
        let quoted = unstarted(None, "[[interface]]\nname = 'a\"b'").ask(&[
            "export",
            "--offline",
            "--format",
            "nftables",
        ]);
        assert!(quoted.unwrap_err().to_string().contains("cannot be written for nftables"));
    });
}
