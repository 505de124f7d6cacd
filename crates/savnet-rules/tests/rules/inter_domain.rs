//! Each method against its model, and by example.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use crate::inter_domain_model::*;
use crate::*;

#[test]
fn each_method_equals_its_model_as_the_evidence_changes() {
    for method in [Method::Bicone, Method::BarSav, Method::EfpUrpfA, Method::EfpUrpfB] {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut denied = 0;
        for round in 0..60 {
            let settings = World::random(&mut rng).settings;
            let policy = World { settings: settings.clone(), ..World::default() }.policy(method);
            let mut rules = Rules::new(policy.clone());
            let mut installed = Filters::new();
            let now = Instant::now();
            let mut stage = Safety::new(SafetyConfig::default(), Filters::new(), now);
            // Set C, which every method also denies, less what the customers announce.
            rules.handle_spa(learned("10.0.0.56/29", 1, true), true);
            for _ in 0..5 {
                let world = World { settings: settings.clone(), ..World::random(&mut rng) };
                let evidence = world.evidence();
                let analysis = Analysis::new(&policy, &evidence);
                assert!(
                    analysis.provider_cone().into_iter().map(|asn| asn.0).eq(world.provider_cone()),
                    "{world:?}"
                );
                rules.handle_lists(analysis.lists());
                stage.accept(&mut rules, safety::complete_inputs(), now);
                install(&mut stage, &mut installed);
                for (neighbor, n) in [3, 4, PEER]
                    .into_iter()
                    .flat_map(|neighbor| (0..64).map(move |n| (neighbor, n)))
                {
                    let source = address(n);
                    let interface = name(&neighbor.to_string());
                    let by_method = world.permits(method, neighbor, source);
                    let ours = n >= 56
                        && !world.routes().any(|route| {
                            CUSTOMERS.contains(&route.from) && route.prefix.contains(&source)
                        });
                    let verdict = installed[&interface].permitted.contains(source);
                    assert_eq!(
                        verdict,
                        by_method && !ours,
                        "{method}, round {round}, {source} from {neighbor}: {world:?}"
                    );
                    assert!(n % 16 > 0 || !analysis.explain(interface, source).is_empty());
                    denied += usize::from(!by_method);
                }
            }
        }
        assert!(
            (2000..55_000).contains(&denied),
            "{method} denied {denied} of 57,600, so the worlds test little"
        );
    }
}

fn world(routes: &[(&str, &[u32])], roas: &[(&str, u32)], aspas: &[(u32, u32)]) -> World {
    let mut world = World::default();
    world.settings.tier1 = TIER1.map(Asn).into();
    world.routes.extend(routes.iter().map(|&(prefix, path)| Route {
        from: path[0],
        prefix: net(prefix),
        path: path.into(),
        cut: false,
        only_to_customer: None,
    }));
    world.records.extend(roas.iter().map(|&(prefix, asn)| (net(prefix), asn, Some(24))));
    world.aspas.extend(aspas.iter().map(|&(customer, provider)| (customer, vec![provider])));
    world
}

#[test]
fn guard_1_admits_an_as_on_a_thousandth_of_a_providers_prefixes_and_a_tier_1_on_any() {
    for (total, guards, cone) in [
        (1000, true, vec![1, 2, 6, 11]),
        (1001, true, vec![1, 2, 6]),
        (1001, false, vec![1, 2, 6, 11]),
    ] {
        // Two paths for one prefix count once.
        let mut world =
            world(&[("10.0.0.0/24", &[1, 11, 6]), ("10.0.0.0/24", &[1, 11, 6, 12])], &[], &[]);
        let ordinary = |n: u32| Route {
            from: 1,
            prefix: IpAddr::from(Ipv4Addr::from_bits(n)).into(),
            path: vec![1],
            cut: false,
            only_to_customer: None,
        };
        world.routes.extend((1..total).map(ordinary));
        world.settings.guards = guards;
        let found = Analysis::new(&world.policy(Method::Bicone), &world.evidence()).provider_cone();
        assert_eq!(found, cone.into_iter().map(Asn).collect::<Vec<_>>());
    }
}

#[test]
fn the_explanation_and_the_summary_give_the_complete_chain() {
    let routes: [(&str, &[u32]); 3] =
        [("10.9.0.0/24", &[1, 11, 6, 15]), ("10.1.1.0/24", &[5, 14]), ("10.1.2.0/24", &[1, 16])];
    let world = world(&routes, &[("10.1.0.0/16", 12), ("10.2.0.0/24", 11)], &[(11, 12), (14, 5)]);
    let policy = world.policy(Method::Bicone);
    let evidence = world.evidence();
    let analysis = Analysis::new(&policy, &evidence);
    let chain = [
        "the ROA of AS12 for 10.1.0.0/16 up to /24 covers it, and AS12 is in the provider cone",
        "AS12 is a provider of AS11, by the ASPA of AS11",
        "AS11 is on the way up in a provider's path [1 11 6 15], in which AS6 is a Tier-1",
    ];
    assert_eq!(analysis.explain(name("5"), ip("10.1.0.1")), chain);
    assert_eq!(
        analysis.explain(name("5"), ip("10.1.1.1"))[3],
        "the route to 10.1.1.0/24 with the path [5 14] is from AS5, so guard 2 exempts it"
    );

    let summary = &analysis.summaries(policy.interfaces[2].external())[0];
    assert_eq!(summary.spared.unwrap().map(|extent| extent.ipv4_addresses), [0, 256, 0, 256]);
    assert_eq!(
        (summary.prefixes_before_aggregation, summary.cone_ases, summary.cone_ases_with_aspas),
        (2, 2, 1)
    );
    let mut stranger = External::new(Relation::Peer, Method::EfpUrpfA);
    stranger.neighbors.push(Asn(PEER));
    assert_eq!(analysis.summaries([&stranger])[0].prefixes_before_aggregation, 1);
}

#[test]
fn a_doubtful_feed_tightens_nothing_and_an_absent_one_only_counts() {
    let mut policy = world(&[], &[], &[]).policy(Method::EfpUrpfA);
    policy.interfaces[0].action = Action::Drop;
    let mut rules = Rules::new(policy.clone());
    let mut installed = Filters::new();
    let mut now = Instant::now();
    let mut stage = Safety::new(SafetyConfig::default(), Filters::new(), now);
    for (prefix, neighbor, state, expected, enforced) in [
        ("10.0.0.0/24", 3, FeedState::Whole, "10.0.0.0/24", true),
        ("10.0.1.0/24", 3, FeedState::Doubtful, "10.0.0.0/23", true),
        ("10.0.1.0/24", 3, FeedState::Absent, "10.0.0.0/23", false),
        ("10.0.1.0/24", 3, FeedState::Whole, "10.0.1.0/24", true),
        ("10.0.1.0/24", 1, FeedState::Whole, "10.0.1.0/24", false),
    ] {
        let mut evidence = world(&[(prefix, &[neighbor])], &[], &[]).evidence();
        evidence.routes_state = Some(state);
        rules.handle_lists(Analysis::new(&policy, &evidence).lists());
        for _ in 0..2 {
            now += Duration::from_secs(30);
            stage.step(&mut rules, safety::complete_inputs(), now);
        }
        install(&mut stage, &mut installed);
        assert_eq!(
            (list(&installed, "3"), installed[&name("3")].settings.enforced),
            (nets(expected), enforced),
            "{state:?}"
        );
    }
}
