//! Macvlans, bridges, shapers and odd frames, through the daemon on each backend.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, socket};
use savnet_lab::{Namespace, Receiver, Router};

use super::*;
use crate::commands::{EDGE, FAST};

pub(super) fn settled(bench: &Bench, backend: Backend, interfaces: &str) -> Router {
    let router = daemon(Some(&bench.router), &format!("{FAST}{}{interfaces}", backend.keys()));
    router.wait_until_settled().unwrap();
    router
}

pub(super) fn warnings(router: &Router) -> String {
    router.ask(&["show", "status"]).unwrap()["warnings"].to_string()
}

fn to_far(station: u8, source: &str) -> Vec<u8> {
    Injector::frame(station, &udp(ip(source), Bench::destination(ip(source)), 7))
}

/// Sends a frame with a packet for `far`, and returns whether it arrived.
fn arrives(bench: &Bench, router: &Router, frame: &[u8]) -> bool {
    let before = dropped_by(router);
    let mut arrived = false;
    bench.injector.send_frame(frame);
    eventually(true, || {
        arrived = bench.receiver.drain().count() > 0;
        arrived || dropped_by(router) > before
    });
    arrived
}

/// What an older kernel does instead is tested on Debian's kernel.
fn kernel_is_before(version: &str) -> bool {
    sh(None, &format!("printf '%s\\n' {version} $(uname -r) | sort -V | head -1")).trim() != version
}

const VRRP: &str = "ip link add vrrp link in address 02:00:00:00:00:07 up type macvlan
    ip address add 192.0.2.254/32 dev vrrp; ip address add 10.7.0.1/24 dev vrrp";
const OWN_TABLE: &str = "[[interface]]\nname = \"vrrp\"\naction = \"drop\"\n";

#[test]
fn a_macvlan_takes_its_parents_policy_with_or_without_a_table_of_its_own() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let router =
                settled(&bench, backend, &format!("{EDGE}prefixes = [\"10.1.0.0/24\"]\n#own"));
            sh(Some(&bench.router), VRRP);
            let verdicts = |station| {
                let sources = ["192.0.2.2", "10.1.0.9", "10.7.0.9", "10.2.0.9", "3fff::9"];
                sources.map(|source| arrives(&bench, &router, &to_far(station, source)))
            };
            let parents = [true, true, true, false, false];
            eventually([parents; 2], || [verdicts(1), verdicts(7)]);
            assert_eq!(router.ask(&["explain", "vrrp", "10.2.0.9"]).unwrap()["verdict"], "deny");

            reload(&router, "#own", &format!("{OWN_TABLE}prefixes = [\"10.2.0.0/24\"]"));
            router.wait_until_settled().unwrap();
            assert_eq!([verdicts(1), verdicts(7)], [parents, [true, true, true, true, false]]);
            assert_eq!(router.ask(&["explain", "vrrp", "10.1.0.9"]).unwrap()["verdict"], "permit");
            reload(&router, "10.1.0.0/24", "3fff::/32");
            eventually([true, false, true, true, true], || verdicts(7));

            // Without a policy for the parent, the macvlan still has the parent's subnets.
            reload(&router, "name = \"in\"", "name = \"other\"");
            eventually([true, false, true, true, false], || verdicts(7));
            let sibling =
                "ip link add second link in up type macvlan; ip address add 10.8.0.1/24 dev second";
            sh(Some(&bench.router), sibling);
            eventually(true, || arrives(&bench, &router, &to_far(7, "10.8.0.9")));

            let peer = "name = \"in\"\nrole = \"peer\"\nloose_urpf = true\n[[interface]]\nname = \"other\"";
            reload(&router, "name = \"other\"", peer);
            assert!(warnings(&router).contains("vrrp permits all that the list of its parent in"));
            let dataplane = router.ask(&["show", "status"]).unwrap()["dataplane"].take();
            assert_eq!([&dataplane["failures"], &dataplane["restores"]], [0, 0], "{backend:?}");
        }
    });
}

#[test]
fn a_macvlan_on_a_bridge_is_checked_whether_or_not_netfilter_sees_bridged_frames() {
    Backend::Tc.test(|| {
        for (backend, call) in [(Backend::Nftables, 0), (Backend::Nftables, 1), (Backend::Tc, 1)] {
            let bench = Bench::build();
            let bridge = format!(
                "echo {call} > /proc/sys/net/bridge/bridge-nf-call-iptables
                ip link add br0 address 02:00:00:00:00:09 up type bridge
                ip address flush dev in; ip link set in master br0; ip address add 192.0.2.1/24 dev br0"
            );
            sh(Some(&bench.router), &format!("{bridge}\n{}", VRRP.replace("link in", "link br0")));
            eventually(Some(7), || {
                bench.injector.send_frame(&to_far(7, "10.2.0.9"));
                bench.receiver.drain().last()
            });
            let router = settled(&bench, backend, &(EDGE.replace("\"in\"", "\"br0\"") + "#own"));
            discard_received(&bench);
            let verdicts = || {
                ["192.0.2.2", "10.2.0.9", "10.3.0.9"].map(|source| arrives(&bench, &router, &to_far(7, source)))
            };
            assert_eq!(verdicts(), [true, false, false], "{backend:?} {call}");
            reload(&router, "#own", &format!("{OWN_TABLE}prefixes = [\"10.2.0.0/24\"]"));
            router.wait_until_settled().unwrap();
            assert_eq!(verdicts(), [true, true, false], "{backend:?} {call}");
        }
    });
}

#[test]
fn the_packets_of_a_macvlan_in_another_namespace_do_not_meet_its_parents_list() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let container = Namespace::new().unwrap();
            let add = "ip link add guest link in address 02:00:00:00:00:07 netns";
            sh(
                Some(&bench.router),
                &format!("{add} {} type macvlan mode bridge", container.path().display()),
            );
            sh(Some(&container), "ip link set guest up; ip address add 10.7.0.1/24 dev guest");
            let _router = settled(&bench, backend, EDGE);
            let receiver = Receiver::new(&container, 9).unwrap();
            let frame = |to: &str, number| {
                Injector::frame(7, &udp(ip("10.7.0.9"), to.parse().unwrap(), number))
            };
            bench.injector.send_frame(&frame("10.7.0.1:9", 1));
            eventually(Some(1), || receiver.drain().last());
            if backend != Backend::Xdp {
                bench.injector.send_frame(&[&[0xFF; 6], &frame("10.7.0.255:9", 2)[6..]].concat());
                eventually(Some(2), || receiver.drain().last());
            }
        }
    });
}

#[test]
fn a_dhcp_offer_to_an_address_that_we_do_not_have_yet_reaches_the_client_and_is_not_forwarded() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let router = settled(&bench, backend, EDGE);
            let open = || {
                std::io::Result::Ok(socket(
                    AddressFamily::Packet,
                    SockType::Datagram,
                    SockFlag::SOCK_NONBLOCK,
                    SockProtocol::EthIp,
                )?)
            };
            let client = bench.router.enter(open).unwrap();
            let beyond = Receiver::new(&bench.far, 68).unwrap();
            let offer = udp(ip("10.9.0.1"), SocketAddr::new(ip("198.51.100.2"), 68), 7);
            bench.injector.send(&offer);
            let mut packet = [0; 100];
            eventually(Some(offer), || {
                let len = recv(client.as_raw_fd(), &mut packet, MsgFlags::empty()).ok()?;
                Some(packet[..len].to_vec())
            });
            eventually(1, || dropped_by(&router));
            assert!(arrives(&bench, &router, &to_far(1, "192.0.2.2")));
            assert_eq!(beyond.drain().count(), 0, "{backend:?}");

            let server = Receiver::new(&bench.router, 67).unwrap();
            bench.injector.send(&udp(ip("10.9.0.1"), SocketAddr::new(ip("192.0.2.255"), 67), 8));
            eventually(Some(8), || server.drain().last());
        }
    });
}

#[test]
fn no_number_of_priority_tags_hides_a_source() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let router = settled(&bench, backend, EDGE);
            // Some kernels drop a frame with more than 8 before netfilter could count it.
            let many = if backend == Backend::Nftables { &[][..] } else { &[9, 10, 40] };
            for &count in [1, 2, 8].iter().chain(many) {
                let tags = &[0x88A8, 0x8100].repeat(20)[..count];
                let tagged = |source| Injector::with_priority_tags(&to_far(1, source), tags);
                assert!(!arrives(&bench, &router, &tagged("10.9.0.9")), "{backend:?} {count}");
                assert!(count > 8 || arrives(&bench, &router, &tagged("192.0.2.2")));
            }
        }
    });
}

#[test]
fn a_shaper_that_comes_before_or_after_the_daemon_hides_no_packet() {
    Backend::Tc.test(|| {
        for (is_first, priority) in [(true, 10), (false, 10), (false, 1)] {
            if priority == 1 && kernel_is_before("6.6") {
                continue;
            }
            let bench = Bench::build();
            sh(Some(&bench.router), "tc qdisc add dev in clsact");
            let add_shaper = || _ = sh(Some(&bench.router), &shaper(priority));
            if is_first {
                add_shaper();
            }
            let router = settled(&bench, Backend::Tc, EDGE);
            if !is_first {
                add_shaper();
            }
            eventually(false, || arrives(&bench, &router, &to_far(1, "10.9.0.9")));
            assert!(arrives(&bench, &router, &to_far(1, "192.0.2.2")));
        }
    });
}

#[test]
fn the_status_tells_of_packets_that_arrive_and_are_not_checked() {
    isolated(|| {
        let bench = Bench::build();
        let router = settled(&bench, Backend::Nftables, EDGE);
        let is_told = || {
            bench.injector.send_frames(&vec![to_far(1, "192.0.2.2"); 200]);
            warnings(&router).contains("packets arrive on in, but next to none are checked")
        };
        assert_eq!([is_told(), is_told()], [false; 2]);
        let forwarder = "tc qdisc add dev in clsact
            tc filter add dev in ingress protocol ip u32 match u32 0 0 action mirred egress redirect dev out";
        sh(Some(&bench.router), forwarder);
        eventually(true, is_told);
        sh(Some(&bench.router), "tc qdisc delete dev in clsact");
        eventually(false, is_told);
    });
}

#[test]
fn an_index_65536_above_a_run_of_others_is_like_any_other() {
    Backend::Tc.test(|| {
        let bench = Bench::build();
        let indexes = (100..180).chain([65_636, 131_172]);
        ip_batch(&bench.router, indexes.map(|n| format!("link add ppp{n} index {n} type ifb")));
        let router = settled(&bench, Backend::Tc, &EDGE.replace("\"in\"", "\"ppp*\""));
        assert_eq!(Backend::Tc.read_back(&bench.router).unwrap().len(), 82);
        assert_eq!(router.ask(&["show", "status"]).unwrap()["dataplane"]["failures"], 0);
    });
}

#[test]
fn a_link_that_takes_no_program_is_a_problem_and_delays_no_other() {
    Backend::Tc.test(|| {
        let bench = Bench::build();
        // The daemon's table of links has room for 64 indexes with one hash.
        let hash = |index: &u32| index.wrapping_mul(0x9E37_79B1) >> 16;
        let crowd: Vec<_> = (100..).filter(|index| hash(index) == 7).take(65).collect();
        let router = settled(&bench, Backend::Tc, &(EDGE.replace("\"in\"", "\"ppp*\"") + EDGE));
        ip_batch(
            &bench.router,
            crowd.iter().map(|n| format!("link add ppp{n} index {n} type ifb")),
        );
        let problems = || router.ask(&["show", "status"]).unwrap()["problems"].to_string();
        eventually(true, || problems().contains("packets pass unchecked on ppp"));
        sh(Some(&bench.router), "ip route add 10.9.0.0/24 via 192.0.2.2");
        eventually(true, || arrives(&bench, &router, &to_far(1, "10.9.0.9")));
        sh(Some(&bench.router), &format!("ip link delete ppp{}", crowd[0]));
        eventually("[]", problems);
    });
}

#[test]
fn a_kernel_that_is_too_old_is_refused_by_name() {
    Backend::Tc.test(|| {
        for (backend, oldest) in [(Backend::Nftables, "5.3"), (Backend::Tc, "5.10")] {
            let router = unstarted(None, &format!("{FAST}{}{EDGE}", backend.keys()));
            let run = router.command(&["run"]);
            let mut old = std::process::Command::new("setarch");
            let output =
                old.arg("--uname-2.6").arg(savnet()).args(run.get_args()).output().unwrap();
            let message = String::from_utf8(output.stderr).unwrap();
            assert_eq!(output.status.code(), Some(1));
            assert!(
                message.contains(&format!("needs Linux {oldest} or later, and this is Linux 2.6")),
                "{message}"
            );
        }
    });
}
