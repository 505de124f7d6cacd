//! A network in which some routers still run the first release.

use nix::sys::signal::Signal;
use proto_tests::*;
use savnet_lab::{Router, SpeakerKind};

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
