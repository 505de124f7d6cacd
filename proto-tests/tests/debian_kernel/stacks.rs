//! One router with a link of every kind, each of which gets every check on every backend.

use std::collections::BTreeSet;
use std::net::IpAddr;

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Process, Router, Sender};

use crate::start;

/// The filtered links, each with the number of its subnets. The two VRFs have the same ones.
const LINKS: [(&str, u8); 9] = [
    ("t-vlan", 1),
    ("t-qinq", 2),
    ("t-bond", 3),
    ("t-bondvlan", 4),
    ("t-gre", 5),
    ("t-wg", 6),
    ("t-ppp", 7),
    ("t-red", 8),
    ("t-blue", 8),
];

/// The script for both ends. `$us` is 1 on the router and 2 on the host, and `$them` is the other.
const STACKS: &str = "ip -batch - <<END
link set trunk up
link add t-vlan link trunk up type vlan id 7
link add outer link trunk up type vlan proto 802.1ad id 8
link add t-qinq link outer up type vlan id 9
link add t-bond type bond mode balance-rr
link set member1 master t-bond
link set member2 master t-bond
link set t-bond up
link add bond2 type bond mode active-backup
link set member3 master bond2
link set bond2 up
link add t-bondvlan link bond2 up type vlan id 7
link add t-gre up type gre local 192.0.2.$us remote 192.0.2.$them
link add t-wg up type wireguard
link set t-red up
link set t-blue up
END
key() { echo AAA$1AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=; }
key $us | wg set t-wg listen-port 5182 private-key /dev/stdin \
    peer $(key $them | wg pubkey) endpoint 192.0.2.$them:5182 allowed-ips 0.0.0.0/0,::/0";

/// Without a default route of its own, a VRF would go on to the main table.
const VRFS: &str = "ip -batch - <<END
link add red up type vrf table 1001
link add blue up type vrf table 1002
link set t-red master red
link set t-blue master blue
route add unreachable 0.0.0.0/0 vrf red
route add unreachable 0.0.0.0/0 vrf blue
route add unreachable ::/0 vrf red
route add unreachable ::/0 vrf blue
route add 198.51.100.0/24 dev out vrf red
route add 198.51.100.0/24 dev out vrf blue
route add 2001:db8:b::/64 dev out vrf red
route add 2001:db8:b::/64 dev out vrf blue
END";

/// A source of each family in the prefixes with this number.
fn sources(number: usize) -> [IpAddr; 2] {
    [format!("172.16.{number}.9"), format!("3fff:{number}::9")].map(|text| text.parse().unwrap())
}

#[derive(Debug)]
struct Probe {
    link: &'static str,
    source: IpAddr,
    sender: Sender,
    is_legitimate: bool,
}

/// Returns the PPP daemon, which must live as long as its link is needed.
fn build_links(bench: &Bench, scratch: &tempfile::TempDir) -> Process {
    let near = bench.near.path().display().to_string();
    let veth = |name| format!("link add {name} type veth peer name {name} netns {near}");
    ip_batch(
        &bench.router,
        ["trunk", "member1", "member2", "member3", "t-red", "t-blue"].map(veth),
    );
    sh(Some(&bench.router), "modprobe -a ppp_generic ppp_async");
    let options = "nodetach noauth local noccp nodefaultroute +ipv6 ifname t-ppp";
    let mut pppd = bench.router.command("pppd");
    pppd.args(options.split(' ')).args(["10.99.0.1:10.99.0.2", "pty"]);
    pppd.arg(format!("nsenter --net={near} pppd notty noipdefault {options}"));
    let pppd = Process::spawn(pppd, &scratch.path().join("pppd.log")).unwrap();

    for (namespace, us) in [(&bench.router, 1), (&bench.near, 2)] {
        sh(Some(namespace), &format!("us={us} them={}; {STACKS}", 3 - us));
    }
    sh(Some(&bench.router), VRFS);
    for (namespace, us) in [(&bench.router, 1), (&bench.near, 2)] {
        eventually(true, || {
            let addresses = sh(Some(namespace), "ip -brief address show dev t-ppp || true");
            addresses.contains("10.99.0.") && addresses.contains("fe80:")
        });
        let commands = LINKS.iter().enumerate().flat_map(|(number, (link, subnet))| {
            let addresses = [
                format!("address add 10.{subnet}.0.{us}/24 dev {link}"),
                format!("address add 2001:db8:{subnet}::{us}/64 dev {link} nodad"),
            ];
            let via4 = format!("via 10.{subnet}.0.");
            let via6 = format!("via 2001:db8:{subnet}::");
            let vrf = if *subnet == 8 { link.strip_prefix("t-") } else { None };
            let table = vrf.map_or(String::new(), |vrf| format!("vrf {vrf}"));
            // Both VRFs also have the prefixes with the number 50.
            let numbers = [number].into_iter().chain(vrf.map(|_| 50));
            let routes: Vec<_> = match us {
                1 => numbers
                    .flat_map(|n| {
                        [format!("172.16.{n}.0/24 {via4}2"), format!("3fff:{n}::/32 {via6}2")]
                    })
                    .map(|route| format!("route add {route} dev {link} {table}"))
                    .collect(),
                _ => [via4, via6]
                    .map(|via| {
                        format!("route add default {via}1 dev {link} metric {}", 2000 + number)
                    })
                    .into(),
            };
            addresses.into_iter().chain(routes)
        });
        ip_batch(namespace, commands);
    }
    pppd
}

fn probes(bench: &Bench) -> Vec<Probe> {
    let mut probes = Vec::new();
    for (number, &(link, _)) in LINKS.iter().enumerate() {
        let mut add = |number, is_legitimate| {
            for source in sources(number) {
                let sender = Sender::new(&bench.near, link, source).unwrap();
                probes.push(Probe { link, source, sender, is_legitimate });
            }
        };
        add(number, true);
        // Each VRF is sent the other's own prefixes.
        let spoofed = match link {
            "t-red" => number + 1,
            "t-blue" => number - 1,
            _ => 99,
        };
        add(spoofed, false);
        if spoofed != 99 {
            add(50, true);
        }
    }
    probes
}

/// Each packet's number has the round in its upper half, so that a late packet does not count for
/// the next round.
fn send_all(probes: &[Probe], round: u64) {
    for (probe, number) in probes.iter().zip(0..) {
        probe.sender.send(round << 32 | number, Bench::destination(probe.source)).unwrap();
    }
}

/// The probes whose verdict is wrong.
fn wrong_verdicts<'a>(
    bench: &Bench,
    router: &Router,
    probes: &'a [Probe],
    round: u64,
) -> Vec<&'a Probe> {
    let before = dropped_by(router);
    let mut arrived = BTreeSet::new();
    send_all(probes, round);
    eventually(probes.len() as u64, || {
        arrived.extend(bench.receiver.drain().filter(|number| number >> 32 == round));
        arrived.len() as u64 + dropped_by(router) - before
    });
    let is_wrong = |(probe, number): &(&Probe, u64)| {
        arrived.contains(&(round << 32 | number)) != probe.is_legitimate
    };
    probes.iter().zip(0..).filter(is_wrong).map(|(probe, _)| probe).collect()
}

#[test]
fn every_kind_of_link_gets_the_right_verdicts_from_every_check_on_every_backend() {
    isolated(|| {
        let bench = Bench::build();
        let scratch = tempfile::tempdir().unwrap();
        let _pppd = build_links(&bench, &scratch);
        let probes = probes(&bench);
        // Without a filter every packet arrives, once the tunnels and the neighbours are up.
        let mut arrived = BTreeSet::new();
        eventually(Vec::<(&str, IpAddr)>::new(), || {
            send_all(&probes, 0);
            arrived.extend(bench.receiver.drain());
            let lost = probes.iter().zip(0..).filter(|(_, number)| !arrived.contains(number));
            lost.map(|(probe, _)| (probe.link, probe.source)).collect::<Vec<_>>()
        });

        let checks = [
            "role = \"edge\"",
            "role = \"peer\"\nloose_urpf = true",
            "role = \"peer\"\nmethod = \"strict-urpf\"",
        ];
        let mut round = 0;
        for backend in Backend::ALL {
            let table =
                format!("[[interface]]\nname = \"t-*\"\naction = \"drop\"\n{}\n", checks[0]);
            let mut router = start(&bench, backend, &table);
            for (index, check) in checks.iter().enumerate() {
                if index > 0 {
                    reload(&router, checks[index - 1], check);
                    router.wait_until_settled().unwrap();
                }
                round += 1;
                let wrong = wrong_verdicts(&bench, &router, &probes, round);
                assert!(wrong.is_empty(), "{backend:?} with {check}: {wrong:?}");
            }
            if backend == Backend::Xdp {
                crate::eventually_reports(&router, "warnings", "instead of XDP on t-bond: ");
                reload(&router, "name = \"t-*\"", "name = \"member1\"");
                crate::eventually_reports(&router, "warnings", "member1 is a port of t-bond");
            }
            router.ask(&["flush"]).unwrap();
            router.stop(Signal::SIGTERM).unwrap();
        }
    });
}
