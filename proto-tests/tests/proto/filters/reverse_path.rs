//! The reverse-path checks through the daemon: policy routing, `explain`, and default routes.

use savnet_lab::{Receiver, Router};

use super::links::{settled, warnings};
use super::*;
use crate::commands::EDGE;

const STRICT: &str = "role = \"peer\"\nmethod = \"strict-urpf\"\n";
const LOOSE: &str = "role = \"provider\"\nloose_urpf = true\n";

fn passes(bench: &Bench, router: &Router, source: &str) -> bool {
    bench.verdicts(&[ip(source)], || dropped_by(router))[0]
}

#[test]
fn explain_gives_the_verdict_that_the_packet_gets() {
    Backend::Tc.test(|| {
        for backend in [Backend::Nftables, Backend::Tc] {
            let bench = Bench::build();
            let routes = "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode; ip -batch - <<END
                route add 10.1.0.0/16 via 192.0.2.2
                route add blackhole 10.1.6.0/24
                route add 10.2.0.0/16 via 198.51.100.2
                nexthop add id 1 via 198.51.100.2 dev out
                nexthop add id 2 via 192.0.2.2 dev in
                nexthop add id 3 group 1/2
                route add 10.3.0.0/16 nhid 3
                route add 3fff:1::/32 via 2001:db8:a::2
                route add unreachable 3fff:1:6::/48
                route add 3fff:2::/32 via 2001:db8:b::2\nEND";
            sh(Some(&bench.router), routes);
            let router =
                settled(&bench, backend, &format!("{EDGE}{STRICT}permit = [\"10.5.0.0/16\"]"));
            for is_loose in [false, true] {
                let routed_back =
                    ["10.1.0.1", "10.3.0.1", "10.5.0.1", "3fff:1::1"].map(|source| (source, true));
                let elsewhere = ["10.2.0.1", "3fff:2::1"].map(|source| (source, is_loose));
                let unrouted = ["10.1.6.1", "10.4.0.1", "198.51.100.1", "3fff:1:6::1", "3fff:4::1"];
                for (source, expected) in
                    [&routed_back[..], &elsewhere, &unrouted.map(|source| (source, false))].concat()
                {
                    let explained = router.ask(&["explain", "in", source]).unwrap();
                    let verdicts =
                        [explained["verdict"] == "permit", passes(&bench, &router, source)];
                    assert_eq!(verdicts, [expected; 2], "{backend:?} {source}: {explained}");
                }
                if !is_loose {
                    reload(&router, STRICT, LOOSE);
                }
            }
        }
    });
}

#[test]
fn no_source_behind_a_multipath_route_is_dropped_however_the_route_is_made() {
    let group = "ip nexthop add id 1 via $far dev out; ip nexthop add id 2 via $near dev in
        ip nexthop add id 3 group 1/2; ip route add $prefix nhid 3";
    let by_source = "ip $family rule add from $far lookup 7
        ip route add $prefix table 7 nexthop via $far nexthop via $near";
    let families = [
        ("10.5.0.", "family=-4 prefix=10.5.0.0/24 near=192.0.2.2 far=198.51.100.2"),
        ("3fff:5::", "family=-6 prefix=3fff:5::/48 near=2001:db8:a::2 far=2001:db8:b::2"),
    ];
    Backend::Tc.test(|| {
        for (routes, (network, variables)) in [group, by_source]
            .into_iter()
            .flat_map(|routes| families.map(|family| (routes, family)))
        {
            let bench = Bench::build();
            sh(Some(&bench.router), &format!("{variables}\n{routes}"));
            let sources: Vec<_> = (1..40).map(|host| ip(&format!("{network}{host}"))).collect();
            for backend in [Backend::Nftables, Backend::Tc] {
                let router = settled(&bench, backend, &format!("{EDGE}{STRICT}"));
                let verdicts = bench.verdicts(&sources, || dropped_by(&router));
                assert_eq!(verdicts, [true; 39], "{backend:?} {network} {routes}");
            }
        }
    });
}

#[test]
fn a_default_route_is_warned_of_or_ignored() {
    isolated(|| {
        let bench = Bench::build();
        let router = settled(&bench, Backend::Nftables, &format!("{EDGE}{LOOSE}"));
        let is_warned =
            || warnings(&router).contains("a default route defeats `loose_urpf` on in for IPv4");
        assert!(!is_warned());
        sh(Some(&bench.router), "ip route add default via 192.0.2.2 table default");
        eventually(true, is_warned);
        assert!(passes(&bench, &router, "10.1.0.1"));

        reload(&router, LOOSE, &format!("{LOOSE}urpf_ignore_default = true\n"));
        router.wait_until_settled().unwrap();
        assert!(
            warnings(&router).contains("no effect on in for IPv4, since the kernel has no full")
        );
        assert!(passes(&bench, &router, "10.1.0.1"));

        // A route for half of all addresses counts as a full table. Its arrival is a sudden growth of the list.
        sh(Some(&bench.router), "ip route add 128.0.0.0/1 via 192.0.2.2");
        eventually(false, || warnings(&router).contains("no effect"));
        router.ask(&["accept"]).unwrap();
        assert!(!passes(&bench, &router, "10.1.0.1"));
        let explained = router.ask(&["explain", "in", "10.1.0.1"]).unwrap().to_string();
        assert!(
            explained.contains("deny") && explained.contains("urpf_ignore_default"),
            "{explained}"
        );
        for (change, expected) in [("add", true), ("delete", false)] {
            sh(Some(&bench.router), &format!("ip route {change} 10.1.0.0/16 via 198.51.100.2"));
            eventually(expected, || passes(&bench, &router, "10.1.0.1"));
        }
        sh(Some(&bench.router), "ip route delete 128.0.0.0/1");
        eventually(true, || passes(&bench, &router, "10.1.0.1"));
    });
}

#[test]
fn a_check_that_cannot_follow_a_new_rule_counts_and_says_so_until_the_rule_goes() {
    Backend::Tc.test(|| {
        for (backend, selector) in [(Backend::Nftables, "iif out"), (Backend::Tc, "fwmark 7")] {
            let bench = Bench::build();
            let router = settled(&bench, backend, &format!("{EDGE}{STRICT}"));
            let state = || {
                let says_so = warnings(&router).contains("check for IPv4 on in only counts, since");
                (says_so, passes(&bench, &router, "10.1.0.1"), passes(&bench, &router, "3fff::1"))
            };
            let denied = || {
                router.ask(&["show", "drops"]).unwrap()["interfaces"][0]["ipv4"]["denied"].as_u64()
            };
            for (change, counts) in [("add", true), ("delete", false)] {
                sh(Some(&bench.router), &format!("ip rule {change} {selector} lookup 7"));
                eventually((counts, counts, false), state);
                let before = denied().unwrap();
                state();
                assert_eq!(denied(), Some(before + 1), "{backend:?}");
            }
        }
    });
}

#[test]
fn a_reply_is_routed_from_the_address_that_nat_gives_the_packet() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let uplink = "ip rule add from 198.51.100.0/24 lookup 7; ip route add default via 192.0.2.2 table 7
                ip route add 198.51.100.0/24 dev out table 7
                nft 'add table ip nat; add chain ip nat early { type nat hook prerouting priority dstnat; }
                    add rule ip nat early ip daddr 192.0.2.1 dnat to 198.51.100.2'
                ip route add default from 2001:db8:b::/64 via 2001:db8:a::2";
            sh(Some(&bench.router), uplink);
            let router = settled(&bench, backend, &format!("{EDGE}{STRICT}"));
            bench.injector.send(&udp(ip("10.1.0.1"), (ip("192.0.2.1"), Bench::PORT).into(), 7));
            eventually(Some(7), || bench.receiver.drain().last());
            assert!(passes(&bench, &router, "3fff::1") && !passes(&bench, &router, "198.51.100.9"));
        }
    });
}

#[test]
fn a_transit_packet_gains_nothing_from_the_ports_of_dhcp_however_it_is_routed() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let routing = "ip rule add fwmark 7 lookup 7; ip route add default via 198.51.100.2 table 7
                nft 'add table ip marks; add chain ip marks early { type filter hook prerouting priority mangle; }
                    add rule ip marks early meta mark set 7'
                echo 0 > /proc/sys/net/ipv6/conf/in/forwarding";
            sh(Some(&bench.router), routing);
            let router = settled(&bench, backend, EDGE);
            for (source, port, ours, beyond) in
                [("10.9.0.9", 67, "192.0.2.1", "10.8.0.1"), ("3fff::9", 547, "2001:db8:a::1", "2001:db8:b::2")]
            {
                let server = Receiver::new(&bench.router, port).unwrap();
                let before = dropped_by(&router);
                for to in [beyond, ours] {
                    bench.injector.send(&udp(ip(source), (ip(to), port).into(), 7));
                }
                eventually(Some(7), || server.drain().last());
                eventually(before + 1, || dropped_by(&router));
            }
        }
    });
}
