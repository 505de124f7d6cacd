//! The sets that many interfaces share with nftables, and many links through the daemon.

use std::sync::atomic::{AtomicBool, Ordering};

use super::links::settled;
use super::*;

/// With this many other interfaces, `in` joins the pool.
fn crowded() -> Filtered {
    let mut filtered = Filtered::new(Backend::Nftables);
    filtered.filters.extend((0..40).map(|n| (name(&format!("ppp{n}")), allow(set("10.9.9.9/32")))));
    filtered.dataplane.apply(&filtered.filters, &Touched::new()).unwrap();
    filtered
}

fn table(filtered: &Filtered) -> String {
    sh(Some(&filtered.bench.router), "nft list table inet savnet")
}

fn is_pooled(filtered: &Filtered) -> bool {
    !table(filtered).contains("chain check4.in")
}

#[test]
fn each_action_counts_and_drops_as_it_says() {
    isolated(|| shared::each_action_counts_and_drops_as_it_says(crowded()));
}

#[test]
fn link_scope_traffic_passes_an_empty_allowlist() {
    isolated(|| shared::link_scope_traffic_passes_an_empty_allowlist(crowded()));
}

#[test]
fn a_member_keeps_its_verdicts_and_counts_through_changes_restarts_and_moves() {
    isolated(|| {
        let mut filtered = crowded();
        let mut rng = fastrand::Rng::with_seed(1);
        let sources: Vec<_> =
            (0..40).flat_map(|n| [tooth(n), ip(&format!("3fff:0:0:{n:x}::1"))]).collect();
        let mut checked = 0;
        for step in 0..60 {
            let prefix = |source: &IpAddr| {
                let longest = if source.is_ipv4() { 32 } else { 64 };
                ipnet::IpNet::new(*source, longest - rng.u8(..5)).unwrap()
            };
            let mut filter = allow(sources.iter().skip(step % 9).step_by(19).map(prefix).collect());
            if step % 20 == 10 {
                filter.permitted.extend(comb(100).spans());
            }
            filtered.install("in", filter.clone());
            assert_eq!(is_pooled(&filtered), !(10..15).contains(&(step % 20)), "step {step}");
            let model: Vec<_> =
                sources.iter().map(|&source| filter.permitted.contains(source)).collect();
            assert_eq!(filtered.verdicts(&sources), model, "step {step}");
            checked += 40;
            assert_eq!(filtered.tally(Afi::Ipv4).checked, checked, "step {step}");
            if step % 5 == 4 {
                assert_eq!(filtered.restart(), filtered.filters, "step {step}");
            }
        }
    });
}

#[test]
fn no_permitted_packet_is_lost_while_it_moves_between_sets() {
    isolated(|| {
        let mut filtered = crowded();
        filtered.install("in", allow(set("10.0.0.1/32")));
        let done = AtomicBool::new(false);
        let injector = Injector::new(&filtered.bench.near, "eth0");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let packet = udp(tooth(1), Bench::destination(tooth(1)), 0);
                let rounds = (0..20_000_000).take_while(|_| !done.load(Ordering::Relaxed));
                for _ in rounds {
                    injector.send(&packet);
                }
            });
            for length in [32, 28, 24, 28, 20, 32].repeat(50) {
                filtered.install("in", allow(set(&format!("10.0.0.1/{length}"))));
            }
            done.store(true, Ordering::Relaxed);
        });
        let tally = filtered.tally(Afi::Ipv4);
        assert!(tally.checked > 1000 && tally.denied == 0, "{tally:?}");
    });
}

#[test]
fn outside_changes_are_repaired_and_a_member_that_goes_leaves_nothing_behind() {
    isolated(|| {
        let mut filtered = crowded();
        let before = table(&filtered).lines().count();
        let mut filter = allow(set("10.0.0.1/32"));
        for rate in [5, 9] {
            filter.settings.action = Action::RateLimit(rate.try_into().unwrap());
            filtered.install("in", filter.clone());
        }
        assert!(
            table(&filtered).contains("limit rate.9.in") && !table(&filtered).contains("rate.5.in")
        );
        filtered.install("in", allow(set("10.0.0.1/32")));
        for damage in [
            "nft flush set inet savnet pool4_32",
            "nft add element inet savnet pool4_32 '{ in . 10.0.0.0 }'",
            "nft delete element inet savnet pool_dropped4 '{ in }'",
            "nft delete element inet savnet pool_checked4 '{ in }'",
            "nft add element inet savnet pool_dropped4 '{ out : \"dropped4.in\" }'",
            "nft flush chain inet savnet pool4",
            "nft flush table inet savnet",
            "rules=$(nft list ruleset); nft flush ruleset; echo \"$rules\" | nft -f -",
        ] {
            sh(Some(&filtered.bench.router), damage);
            assert!(filtered.dataplane.was_disturbed().unwrap(), "{damage}");
            filtered.install("in", allow(set("10.0.0.1/32")));
            sh(
                Some(&filtered.bench.router),
                "nft add table inet other; nft delete table inet other",
            );
            assert!(!filtered.dataplane.was_disturbed().unwrap(), "{damage}");
            filtered.bench.injector.send(&udp(tooth(1), Bench::destination(tooth(1)), 7));
            eventually(Some(7), || filtered.bench.receiver.drain().last());
            assert_eq!(filtered.verdicts(&[tooth(0)]), [false], "{damage}");
        }
        filtered.filters.remove(&name("in"));
        filtered
            .dataplane
            .apply(&filtered.filters, &[(name("in"), AddrSet::everything())].into())
            .unwrap();
        sh(Some(&filtered.bench.router), "nft flush set inet savnet samples4");
        assert_eq!(table(&filtered).lines().count(), before);
    });
}

#[test]
fn a_new_subscriber_is_enforced_from_its_first_address_and_starts_with_no_counts() {
    Backend::Tc.test(|| {
        for backend in [Backend::Nftables, Backend::Tc] {
            let bench = Bench::build();
            ip_batch(&bench.router, (0..40).map(|n| format!("link add ppp{n} up type ifb")));
            let subscribers =
                "[[interface]]\nname = \"ppp*\"\naction = \"drop\"\nnew_link_delay = 0";
            let router = settled(&bench, backend, subscribers);
            reload(&router, "tighten_delay = \"0s\"", "tighten_delay = \"1h\"");
            for round in 0..3 {
                let link = format!("ppp{}", 100 + round);
                let run = |script: &str| sh(Some(&bench.router), &format!("link={link}; {script}"));
                let status = || {
                    let status = router.ask(&["show", "status"]).unwrap();
                    let mut all = status["interfaces"].as_array().unwrap().iter();
                    all.find(|interface| interface["name"] == *link).cloned().unwrap_or_default()
                };
                run("ip link set in down; ip address flush dev in; ip link set in name $link up");
                eventually(false, || status()["enforced"].clone());
                assert_eq!(status()["ipv4"]["dropped"], 0, "{backend:?}");
                run("ip address add 192.0.2.1 peer 192.0.2.2 dev $link");
                eventually(true, || status()["enforced"].clone());
                let sources = [ip("192.0.2.2"), ip("192.0.2.3")];
                assert_eq!(bench.verdicts(&sources, || dropped_by(&router)), [true, false]);
                run("ip link set $link down; ip link set $link name in");
                eventually(true, || status().is_null());
                // By then eBPF gives the next link the same port.
                outlast_the_delay(&router);
            }
            let status = router.ask(&["show", "status"]).unwrap();
            assert_eq!(status["dataplane"]["failures"], 0, "{backend:?}");
        }
    });
}

#[test]
fn a_link_that_gets_a_subscribers_name_while_the_daemon_is_down_is_not_cut_off() {
    isolated(|| {
        for count in [1, 40] {
            let bench = Bench::build();
            ip_batch(&bench.router, (0..count).map(|n| format!("link add ppp{n} up type ifb")));
            let subscribers = "[[interface]]\nname = \"ppp*\"\naction = \"drop\"";
            let mut router = settled(&bench, Backend::Nftables, subscribers);
            router.stop(nix::sys::signal::SIGTERM).unwrap();
            let redial = "ip link delete ppp0; ip link set in down; ip link set in name ppp0 up";
            sh(Some(&bench.router), redial);
            let sources = [ip("192.0.2.2"), ip("10.9.0.9")];
            eventually(Some(7), || {
                bench.injector.send(&udp(sources[0], Bench::destination(sources[0]), 7));
                bench.receiver.drain().last()
            });
            router.start().unwrap();
            router.wait_until_settled().unwrap();
            discard_received(&bench);
            assert_eq!(bench.verdicts(&sources, || dropped_by(&router)), [true, false], "{count}");
        }
    });
}

#[test]
fn a_link_that_takes_a_name_unseen_is_a_new_subscriber() {
    use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

    Backend::Tc.test(|| {
        let setups = [(Backend::Nftables, 1), (Backend::Nftables, 40), (Backend::Tc, 1)];
        for ((backend, count), restarts) in
            setups.into_iter().flat_map(|setup| [(setup, true), (setup, false)])
        {
            let bench = Bench::build();
            ip_batch(&bench.router, (0..count).map(|n| format!("link add ppp{n} up type ifb")));
            sh(Some(&bench.router), "ip route add 10.7.0.0/24 dev ppp0");
            let mut router =
                settled(&bench, backend, "[[interface]]\nname = \"ppp*\"\naction = \"drop\"");
            reload(&router, "tighten_delay = \"0s\"", "tighten_delay = \"1h\"");
            if restarts {
                router.stop(SIGTERM).unwrap();
            } else {
                router.process().unwrap().signal(SIGSTOP).unwrap();
            }
            sh(
                Some(&bench.router),
                "ip link delete ppp0; ip link set in down; ip link set in name ppp0 up",
            );
            if restarts {
                router.start().unwrap();
            } else {
                router.process().unwrap().signal(SIGCONT).unwrap();
            }
            let case = format!("{backend:?} with {count} links, restarted: {restarts}");
            eventually(true, || prefixes_of(&router, "ppp0").contains(&"192.0.2.0/24".into()));
            assert_eq!(rules_of(&router, "ppp0")["enforced"], false, "{case}");
            assert!(!prefixes_of(&router, "ppp0").contains(&"10.7.0.0/24".into()), "{case}");
            let unrouted = ip("10.9.0.9");
            eventually(Some(7), || {
                bench.injector.send(&udp(unrouted, Bench::destination(unrouted), 7));
                bench.receiver.drain().last()
            });
            assert_eq!(dropped_by(&router), 0, "{case}");
        }
    });
}
