//! Figure 1 of the intra-domain draft, with real daemons and real packets.

use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Isolation, Lab, Process, Receiver, Sender};
use savnet_rules::AddrSet;
use serde_json::{Value, json};

/// `savnet lab`, with an empty `PATH` and its own temporary directory.
fn lab_command(temporary: &tempfile::TempDir, flags: &[&str]) -> Command {
    let mut command = Command::new(savnet());
    command
        .arg("lab")
        .arg(example("figure-1"))
        .args(flags)
        .env("PATH", "")
        .env("TMPDIR", temporary.path());
    command
}

fn assert_savnet_alone_is_right(mut command: Command, real_packets: bool) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let outcome: Value = serde_json::from_slice(&output.stdout).unwrap();
    let total = |method, blocked, passed| json!({"method": method, "legitimate": 24, "legitimate_blocked": blocked, "spoofed": 44, "spoofed_passed": passed});
    assert_eq!(
        outcome["totals"],
        json!([total("savnet", 0, 0), total("strict uRPF", 12, 0), total("loose uRPF", 0, 44)])
    );
    assert_eq!(outcome["real_packets"], real_packets);
}

#[test]
fn the_lab_blocks_no_legitimate_packet_passes_no_spoofed_one_and_leaves_nothing() {
    isolated(|| {
        let temporary = tempfile::tempdir().unwrap();
        assert_savnet_alone_is_right(lab_command(&temporary, &["--json"]), true);
        assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
        assert_eq!(sh(None, "ip -o link | wc -l; nft list ruleset"), "1\n");
    });
}

#[test]
fn without_namespaces_the_lab_computes_the_same_verdicts() {
    isolated(|| {
        let temporary = tempfile::tempdir().unwrap();
        let mut command = Command::new("sh");
        // The lab gets a user namespace of its own, in which no further namespace may be made.
        let script = "PATH=$PATH:/usr/sbin; ip link set lo up; echo 0 > /proc/sys/user/max_net_namespaces; exec \"$@\"";
        command
            .args(["-ec", script, "sh"])
            .arg(savnet())
            .args(lab_command(&temporary, &["--json"]).get_args());
        Isolation::new(true).apply(&mut command);
        assert_savnet_alone_is_right(command, false);
    });
}

#[test]
fn a_kept_lab_can_be_explored_until_it_is_interrupted() {
    isolated(|| {
        let temporary = tempfile::tempdir().unwrap();
        let logs = tempfile::tempdir().unwrap();
        let lab =
            Process::spawn(lab_command(&temporary, &["--keep"]), &logs.path().join("lab")).unwrap();
        eventually(2, || lab.log().matches("router3: ").count());
        let hints: Vec<_> = lab
            .log()
            .lines()
            .filter_map(|line| Some(line.strip_prefix("  router1: ")?.to_owned()))
            .collect();
        assert!(sh(None, &format!("{} nft list tables", hints[0])).contains("savnet"));
        assert!(sh(None, &hints[1]).contains("All is well"));
        assert!(lab.stop(Signal::SIGINT).unwrap().success());
        assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
    });
}

/// What a router's kernel permits on an interface.
fn in_kernel(lab: &Lab, node: &str, interface: &str) -> AddrSet {
    Backend::Nftables
        .read_back(lab.namespace(node))
        .and_then(|mut filters| filters.remove(&interface.parse().unwrap()))
        .map(|filter| filter.permitted)
        .unwrap_or_default()
}

/// Whether a packet from `source` arrives. A legitimate packet is sent after it, to tell when to
/// stop waiting.
fn arrives(lab: &Lab, (from, via, to): (&str, &str, &str), addresses: [&str; 3]) -> bool {
    let [source, legitimate, destination] = addresses.map(|text| text.parse::<IpAddr>().unwrap());
    let receiver = Receiver::new(lab.namespace(to), 9000).unwrap();
    for (source, number) in [(source, 1), (legitimate, 2)] {
        Sender::new(lab.namespace(from), via, source)
            .unwrap()
            .send(number, (destination, 9000).into())
            .unwrap();
    }
    let mut arrived = Vec::new();
    eventually(true, || {
        arrived.extend(receiver.drain());
        arrived.contains(&2)
    });
    arrived.contains(&1)
}

#[test]
fn a_route_on_router_2_is_permitted_on_router_1_and_denied_at_the_border_while_it_exists() {
    isolated(|| {
        let mut lab = figure_1();
        for (route, source, outbound, inbound) in [
            (
                "10.2.7.0/24 via 10.2.0.3",
                "10.2.7.9",
                ["10.2.1.9", "203.0.113.1"],
                ["203.0.113.9", "10.4.1.1"],
            ),
            (
                "2001:db8:2:7::/64 via 2001:db8:2::d",
                "2001:db8:2:7::9",
                ["2001:db8:2:1::9", "3fff:5::1"],
                ["3fff:5::9", "2001:db8:4:1::1"],
            ),
        ] {
            let verdicts = |lab: &Lab| {
                let at_router_1 = arrives(
                    lab,
                    ("customer2", "up1", "internet"),
                    [source, outbound[0], outbound[1]],
                );
                (
                    at_router_1,
                    arrives(lab, ("internet", "down5", "hosts"), [source, inbound[0], inbound[1]]),
                )
            };
            assert_eq!(verdicts(&lab), (false, true));
            sh(Some(lab.namespace("router2")), &format!("ip route add {route}"));
            eventually((true, false), || verdicts(&lab));
            let explanation = lab.router("router1").ask(&["explain", "intf2", source]).unwrap();
            assert_eq!(explanation["verdict"], "permit");
            assert!(
                explanation["reasons"][0].as_str().unwrap().contains("from router 10.0.0.2"),
                "{explanation}"
            );
            sh(Some(lab.namespace("router2")), &format!("ip route del {route}"));
            eventually((false, true), || verdicts(&lab));
        }
    });
}

#[test]
fn a_hundred_thousand_routes_reach_the_other_routers_kernels() {
    isolated(|| {
        let lab = figure_1();
        // Every other address, so that no two aggregate.
        let addresses =
            || (0..100_000).map(|n| IpAddr::from(Ipv4Addr::from_bits(0x0A80_0000 + 2 * n)));
        let mut allowed = in_kernel(&lab, "router1", "intf2");
        let mut unblocked = in_kernel(&lab, "router3", "intf5");
        allowed.extend(addresses());
        unblocked.remove_all(addresses());
        ip_batch(
            lab.namespace("router2"),
            addresses().map(|address| format!("route add {address} via 10.2.0.3")),
        );
        eventually(true, || in_kernel(&lab, "router1", "intf2") == allowed);
        eventually(true, || in_kernel(&lab, "router3", "intf5") == unblocked);
    });
}

#[test]
fn the_lab_leaves_out_the_rows_on_which_every_method_is_right_unless_all_are_asked_for() {
    isolated(|| {
        let temporary = tempfile::tempdir().unwrap();
        let run = |flags: &[&str]| {
            let output = lab_command(&temporary, flags).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap()
        };
        let is_row = |line: &&str| line.starts_with("legitimate ") || line.starts_with("spoofed ");
        let rows = |text: &str| text.lines().filter(is_row).count();
        let summary = |text: &str| text.split_once("\nMETHOD").unwrap().1.to_owned();

        let short = run(&["--loopback"]);
        assert_eq!(rows(&short), 19, "{short}");
        assert!(short.contains("49 of 68 rows are hidden"), "{short}");

        let all = run(&["--loopback", "--all"]);
        assert_eq!(rows(&all), 68, "{all}");
        assert!(!all.contains("hidden."), "{all}");
        assert_eq!(summary(&short), summary(&all));

        let json: serde_json::Value =
            serde_json::from_str(&run(&["--loopback", "--json"])).unwrap();
        assert_eq!(json["flows"].as_array().unwrap().len(), 68);
    });
}
