//! The accuracy study on a generated graph, and each kind of improper block that it finds on the
//! real one.

use proto_tests::accuracy::{Report, Setting, World};
use savnet_codec::Asn;
use savnet_rules::*;

const GUARDED: &str = "Bicone with guards";

/// AS n has the ROAs n.0/24 and n.1/24 under 20.0.0.0/8.
fn world(graph: &str) -> World {
    let roa = |n: u32| {
        let prefix = ipnet::IpNet::new(std::net::Ipv4Addr::from_bits(20 << 24 | n << 8).into(), 24);
        Authorization::roa(prefix.unwrap(), 24, Asn(n / 2)).unwrap()
    };
    World::new(graph, &Rpki::new((2..2000).map(roa).collect(), []), 2)
}

/// Four Tier-1s, and ASes that each buy from up to three earlier ones and peer with a near one.
fn generated() -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = "# input clique: 1 2 3 4\n1|2|0\n1|3|0\n1|4|0\n2|3|0\n2|4|0\n3|4|0\n".to_owned();
    for asn in 9..400 {
        let providers: std::collections::BTreeSet<_> = (0..rng.u8(1..4))
            .map(|_| rng.u32(1..=asn / 2))
            .map(|provider| if provider < 9 { provider % 4 + 1 } else { provider })
            .collect();
        text.extend(providers.iter().map(|provider| format!("{provider}|{asn}|-1\n")));
        let peer = rng.u32(asn / 2 + 1..asn);
        if peer >= 9 {
            text += &format!("{peer}|{asn}|0\n");
        }
    }
    text
}

fn blocked(report: &Report, scenario: &str, method: &str) -> Vec<u32> {
    let mut origins: Vec<_> =
        report.of(scenario, method).flat_map(|outcome| &outcome.blocked).map(|asn| asn.0).collect();
    origins.sort_unstable();
    origins.dedup();
    origins
}

#[test]
fn on_a_generated_graph_guarded_bicone_blocks_nothing_legitimate_and_beats_loose_urpf() {
    let world = world(&generated());
    let report = world.study(&world.sample(15), &Setting::ALL);
    for scenario in [
        "Plain",
        "Peers prefer peering",
        "DSR with TOAs",
        "Leaks elsewhere",
        "Selective",
        "Half of ASPAs",
        "All ASPAs",
    ] {
        let stopped =
            |method| report.of(scenario, method).map(|outcome| outcome.stopped).sum::<f64>();
        assert_eq!(blocked(&report, scenario, GUARDED), [0; 0], "{scenario}");
        assert!(stopped(GUARDED) > stopped("Loose uRPF"), "{scenario}");
    }
    // The two simulations agree: where nothing is hidden, a source's route comes the way its
    // packets do.
    assert_eq!(blocked(&report, "Plain", "EFP-uRPF A"), [0; 0]);
    assert_eq!(blocked(&report, "NO_EXPORT, all ASPAs", "BAR-SAV"), [0; 0]);
    assert_eq!(blocked(&report, "DSR with TOAs", "BAR-SAV"), [0; 0]);
    for (scenario, method) in
        [("Plain", "Strict uRPF"), ("NO_EXPORT", "EFP-uRPF A"), ("DSR", "BAR-SAV")]
    {
        assert_ne!(blocked(&report, scenario, method), [0; 0], "{scenario}, {method}");
    }
    assert!(report.blocks().contains("| Selective |") && report.sizes().contains(" / "));
}

/// We are AS10, below 3, 2 and the Tier-1. Our customer 20 also buys from the Tier-1.
#[test]
fn a_customer_that_leaks_our_route_brings_in_the_provider_cone() {
    let report = world("# input clique: 1\n1|2|-1\n2|3|-1\n3|10|-1\n10|20|-1\n1|20|-1")
        .study(&[Asn(10)], &Setting::ALL);
    assert_eq!(blocked(&report, "Plain", GUARDED), [0; 0]);
    assert_eq!(blocked(&report, "A customer leaks our route", GUARDED), [1]);
}

/// AS2 is our provider's provider, and also our peer.
#[test]
fn the_guards_spare_a_peer_above_us_that_prefers_the_peering_link() {
    let report = world("# input clique: 1\n1|2|-1\n2|3|-1\n3|10|-1\n2|10|0\n10|30|-1")
        .study(&[Asn(10)], &Setting::ALL);
    assert_eq!(blocked(&report, "Peers prefer peering", "Bicone as drafted"), [2]);
    assert_eq!(blocked(&report, "Peers prefer peering", GUARDED), [0; 0]);
}

/// Whether guarded Bicone lets our provider AS3's prefix in from the peer AS20, whose routes do not
/// show it.
fn passes_from_the_peer(toa_for: Option<u32>, providers_of_3: &[u32]) -> bool {
    let prefix: ipnet::IpNet = "20.0.3.0/24".parse().unwrap();
    let mut records = vec![Authorization::roa(prefix, 24, Asn(3)).unwrap()];
    records.extend(toa_for.map(|asn| Authorization::toa(prefix, Asn(asn))));
    let mut evidence = Evidence::default();
    evidence.rpki =
        Rpki::new(records, [(Asn(3), providers_of_3.iter().copied().map(Asn).collect())]).into();
    let mut policy = Policy::new(Asn(10), "192.0.2.1".parse().unwrap());
    let mut peer = External::new(Relation::Peer, Method::Bicone);
    policy.bicone.providers = vec![Asn(3)];
    peer.neighbors = vec![Asn(20)];
    policy.interfaces.push(InterfacePolicy::new("peer".parse().unwrap(), Role::External(peer)));
    let mut rules = Rules::new(policy.clone());
    rules.handle_lists(Analysis::new(&policy, &evidence).lists());
    rules.filters()[&"peer".parse().unwrap()].permitted.contains(prefix)
}

#[test]
fn direct_server_return_from_a_providers_prefix_needs_a_toa() {
    assert_eq!([None, Some(20)].map(|toa| passes_from_the_peer(toa, &[1])), [false, true]);
}

#[test]
fn a_provider_that_no_export_hides_behind_a_peer_needs_an_aspa() {
    assert_eq!(
        [&[1][..], &[1, 20]].map(|providers| passes_from_the_peer(None, providers)),
        [false, true]
    );
}
