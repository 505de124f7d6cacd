//! What is particular to eBPF.

use nix::sys::signal::Signal;

use super::*;
use crate::commands::{EDGE, FAST, passes, tables};

mod tc {
    crate::filters::shared_tests!(proto_tests::Backend::Tc);
}

mod xdp {
    crate::filters::shared_tests!(proto_tests::Backend::Xdp);
}

#[test]
fn the_object_is_what_its_source_compiles_to() {
    let directory = example("../crates/savnet-dataplane/bpf");
    let fresh = tempfile::NamedTempFile::new().unwrap();
    let mut build = std::process::Command::new(directory.join("build"));
    assert!(build.arg(directory.join("savnet.c")).arg(fresh.path()).status().unwrap().success());
    assert!(
        std::fs::read(fresh).unwrap() == std::fs::read(directory.join("savnet.o")).unwrap(),
        "run bpf/build"
    );
}

#[test]
fn the_loader_sizes_the_map_of_samples() {
    Backend::Tc.test(|| {
        let mut filtered = Filtered::new(Backend::Tc);
        filtered.install("in", allow(AddrSet::default()));
        // The kernel lists the maps of all namespaces, which may include those of another release.
        let maps = aya::maps::loaded_maps().flatten();
        let mut sample_maps = maps.filter(|map| map.name_as_str() == Some("savnet_samples"));
        assert!(sample_maps.any(|map| map.max_entries() == Sample::CAPACITY));
    });
}

#[test]
fn packets_of_vlans_are_not_the_parents_but_vlan_0_is() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let router = daemon(Some(&bench.router), &format!("{FAST}{}{EDGE}", backend.keys()));
            router.wait_until_settled().unwrap();
            let spoofed = udp(tooth(0), Bench::destination(tooth(0)), 7);
            let tagged = |vlan| {
                let frame = Injector::frame(1, &spoofed);
                [&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat()
            };
            let denied = || {
                router.ask(&["show", "drops"]).unwrap()["interfaces"][0]["ipv4"]["denied"].take()
            };
            for vlan in [5, 0] {
                bench.injector.send_frame(&tagged(vlan));
            }
            eventually(1, denied);
        }
    });
}

#[test]
fn a_device_without_an_ethernet_header_gets_the_same_verdicts() {
    Backend::Tc.test(|| {
        for backend in Backend::ALL {
            let bench = Bench::build();
            let tunnel = Tunnel::open(&bench.router, "tun0");
            let interface =
                EDGE.replace("\"in\"", "\"tun0\"") + "prefixes = [\"10.0.0.0/24\", \"3fff::/32\"]";
            let router =
                daemon(Some(&bench.router), &format!("{FAST}{}{interface}", backend.keys()));
            router.wait_until_settled().unwrap();
            for (source, number) in
                ["10.9.0.1", "10.0.0.1", "3fff:9::1", "3fff::1"].map(ip).into_iter().zip(0..)
            {
                tunnel.send(&udp(source, Bench::destination(source), number));
            }
            let mut arrived = Vec::new();
            eventually([1, 3], || {
                arrived.extend(bench.receiver.drain());
                arrived.clone()
            });
        }
    });
}

#[test]
fn a_restart_with_another_backend_keeps_the_list_and_removes_the_old_rules() {
    Backend::Tc.test(|| {
        let bench = Bench::build();
        let elsewhere = Bench::build();
        let neighbour =
            daemon(Some(&elsewhere.router), &format!("{FAST}{}{EDGE}", Backend::Tc.keys()));
        let config = |backend: Backend, rest: &str| format!("{FAST}{}{EDGE}{rest}", backend.keys());
        daemon(Some(&bench.router), &config(Backend::Nftables, "prefixes = [\"10.0.0.0/24\"]"))
            .wait_until_settled()
            .unwrap();
        sh(Some(&bench.router), "tc qdisc add dev in clsact");
        let hooks = || sh(Some(&bench.router), "tc filter show dev in ingress; ip link show in");
        for backend in [Backend::Tc, Backend::Xdp, Backend::Nftables, Backend::Xdp] {
            // It waits for a peer, so it has the prefix only from what it found in the kernel.
            let mut router =
                daemon(Some(&bench.router), &config(backend, "[[peer]]\naddress = \"192.0.2.2\""));
            assert!(
                passes(&bench, &router, "10.0.0.1") && !passes(&bench, &router, "10.9.0.1"),
                "{backend:?}"
            );
            let present = [
                !tables(&bench).is_empty(),
                hooks().contains("savnet_tc"),
                hooks().contains("savnet_xdp"),
            ];
            assert_eq!(
                present,
                [Backend::Nftables, Backend::Tc, Backend::Xdp].map(|other| other == backend)
            );
            router.stop(Signal::SIGTERM).unwrap();
        }
        unstarted(Some(&bench.router), "").ask(&["flush"]).unwrap();
        assert!(!hooks().contains("savnet") && !passes(&elsewhere, &neighbour, "10.0.0.1"));
    });
}

#[test]
fn a_link_that_is_renamed_or_made_again_keeps_its_policy() {
    Backend::Tc.test(|| {
        let bench = Bench::build();
        let router = daemon(Some(&bench.router), &format!("{FAST}{}{}", Backend::Tc.keys(), EDGE.replace("\"in\"", "\"ppp*\"")));
        let filtered = |link| Backend::Tc.read_back(&bench.router).is_some_and(|filters| filters.contains_key(&name(link)));
        // More than the first tables have ports for.
        for n in 0..100 {
            sh(Some(&bench.router), &format!("ip link add ppp{n} type veth peer name far{n}"));
        }
        eventually(true, || filtered("ppp0") && filtered("ppp99"));
        sh(Some(&bench.router), "ip link set ppp0 name other; ip link del ppp1; ip link add ppp1 type veth peer name far1");
        eventually((false, true), || (filtered("ppp0"), filtered("ppp1")));
        assert_eq!(router.ask(&["show", "status"]).unwrap()["dataplane"]["failures"], 0);
    });
}

#[test]
fn no_queueing_discipline_is_added_and_the_loss_of_one_is_repaired() {
    Backend::Tc.test(|| {
        let bench = Bench::build();
        sh(Some(&bench.router), "tc qdisc add dev in clsact");
        let router = daemon(Some(&bench.router), &format!("{FAST}{}{EDGE}", Backend::Tc.keys()));
        router.wait_until_settled().unwrap();
        assert!(
            sh(Some(&bench.router), "tc filter show dev in ingress; tc qdisc del dev in clsact")
                .contains("savnet")
        );
        eventually(false, || passes(&bench, &router, "10.0.0.9"));
        assert!(!sh(Some(&bench.router), "tc qdisc show dev in").contains("clsact"));
    });
}
