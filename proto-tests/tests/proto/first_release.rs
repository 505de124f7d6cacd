//! A network in which some routers still run the first release.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Router, SpeakerKind};

use crate::commands::{EDGE, FAST};

/// Each router must end with the same lists and packets as in a network of one release, and a route
/// that comes on one edge must reach the others.
fn assert_works(site: &mut Site) {
    site.start();
    site.assert_settles();
    for (edge, partner, link, prefix) in [
        (EDGE_1, EDGE_2, ["intf2", "intf3"], "10.2.5"),
        (EDGE_2, EDGE_1, ["intf3", "intf2"], "10.2.7"),
    ] {
        let verdicts = || {
            let allowed =
                prefixes_of(&site.routers[partner], link[1]).contains(&format!("{prefix}.0/24"));
            (allowed, site.border_permits(&format!("{prefix}.1")))
        };
        sh(Some(site.namespace(edge)), &format!("ip route add {prefix}.0/24 dev {}", link[0]));
        eventually((true, false), verdicts);
        sh(Some(site.namespace(edge)), &format!("ip route del {prefix}.0/24"));
        eventually((false, true), verdicts);
    }
}

#[test]
fn old_and_new_routers_work_together_behind_a_reflector_of_either_release() {
    let Some(old) = first_release() else { return };
    isolated(|| {
        for [reflector, border] in [[old.clone(), savnet()], [savnet(), old.clone()]] {
            let mut site = Site::build_with([old.clone(), savnet(), border]);
            let _reflector = site.savnet_reflector(&reflector, "");
            assert_works(&mut site);
        }
    });
}

#[test]
fn old_and_new_routers_work_together_behind_a_stock_reflector() {
    let Some(old) = first_release() else { return };
    isolated(|| {
        for programs in [[old.clone(), savnet(), old.clone()], [savnet(), old.clone(), savnet()]] {
            let mut site = Site::build_with(programs);
            let _reflector = site.stock(SpeakerKind::Frr, &stock_config(SpeakerKind::Frr));
            assert_works(&mut site);
        }
    });
}

#[test]
fn each_router_is_upgraded_in_turn_without_a_wrong_verdict() {
    let Some(old) = first_release() else { return };
    isolated(|| {
        let mut site = Site::build_with([old.clone(), old.clone(), old.clone()]);
        let _reflector = site.stock(SpeakerKind::Bird, &stock_config(SpeakerKind::Bird));
        site.start();
        site.assert_settles();
        for index in [BORDER, EDGE_2, EDGE_1] {
            site.routers[index].stop(Signal::SIGTERM).unwrap();
            let text = std::fs::read_to_string(site.routers[index].config()).unwrap();
            let namespace = Some(site.namespace(index).clone());
            site.routers[index] = Router::with_config(&savnet(), &text, namespace).unwrap();
            site.routers[index].start().unwrap();
            assert_eq!(site.wrong_verdicts(), (0, 0));
            site.routers[index].wait_until_settled().unwrap();
            assert_eq!(site.wrong_verdicts(), (0, 0));
        }
    });
}

/// Sends a legitimate and a spoofed packet in each round, until `done`. Each legitimate one must
/// arrive, and no other.
fn send_rounds(bench: &Bench, rounds: &AtomicU64, done: &AtomicBool) {
    stay_on_this_cpu();
    for round in 0..2_000_000 {
        if done.load(Ordering::Relaxed) {
            break;
        }
        let sources = [["10.9.0.9", "192.0.2.2"], ["3fff::9", "2001:db8:a::2"]][round as usize % 2];
        for (source, number) in
            sources.map(|text| text.parse().unwrap()).into_iter().zip([u64::MAX, round])
        {
            bench.injector.send(&udp(source, Bench::destination(source), number));
        }
        let arrived = savnet_lab::wait_for("a packet", || Ok(bench.receiver.drain().next()));
        assert_eq!(arrived.unwrap(), round);
        rounds.store(round + 1, Ordering::Relaxed);
    }
}

#[test]
fn an_upgrade_under_traffic_loses_no_packet_and_no_count_on_any_backend() {
    let Some(old) = first_release() else { return };
    Backend::Tc.test(|| {
        // With many interfaces, the lists move from chains of their own into the pool.
        for (backend, others) in
            Backend::ALL.map(|backend| (backend, 0)).into_iter().chain([(Backend::Nftables, 40)])
        {
            let bench = Bench::build();
            let others: String =
                (0..others).map(|n| EDGE.replace("\"in\"", &format!("\"ppp{n}\""))).collect();
            let mut new =
                unstarted(Some(&bench.router), &format!("{FAST}{}{EDGE}{others}", backend.keys()));
            let mut old = Router::new(&old, new.config(), Some(bench.router.clone())).unwrap();
            old.start().unwrap();
            old.wait_until_settled().unwrap();

            let rounds = AtomicU64::new(0);
            let done = AtomicBool::new(false);
            std::thread::scope(|scope| {
                let traffic = scope.spawn(|| send_rounds(&bench, &rounds, &done));
                let await_traffic = || {
                    let goal = rounds.load(Ordering::Relaxed) + 100;
                    eventually(true, || {
                        traffic.is_finished() || rounds.load(Ordering::Relaxed) > goal
                    });
                };
                await_traffic();
                old.stop(Signal::SIGTERM).unwrap();
                await_traffic();
                new.start().unwrap();
                new.wait_until_settled().unwrap();
                await_traffic();
                done.store(true, Ordering::Relaxed);
            });
            let rounds = rounds.into_inner();
            eprintln!("{backend:?}: {rounds} legitimate packets, and as many spoofed ones");
            let status = new.ask(&["show", "status"]).unwrap();
            assert_eq!(dropped_by(&new), rounds, "{backend:?}");
            assert_eq!(status["interfaces"][0]["ipv4"]["checked"], rounds.div_ceil(2) * 2);
        }
    });
}
