//! Sets A, B and C, and our own SPAs, by example.

use std::collections::BTreeMap;

use crate::*;

fn advertised(rules: &mut Rules) -> BTreeMap<IpNet, Spa> {
    rules.drain_advertisements().filter_map(|(prefix, own)| Some((prefix, own?.spa))).collect()
}

#[test]
fn an_allowlist_is_set_a_with_set_b_of_the_same_type_and_tag() {
    let tagged_single = Role::Edge(Homing::Single(Tag::new(7)));
    let mut rules = Rules::new(policy([
        ("a", multi(7)),
        ("b", multi(7)),
        ("c", tagged_single),
        ("d", multi(8)),
    ]));
    rules.handle_fact(route("a", "10.0.0.0/24"), true);
    rules.handle_spa(learned("10.0.1.0/24", 7, false), true);
    let filters = rules.filters();
    assert_eq!(
        (list(&filters, "a"), list(&filters, "b")),
        (nets("10.0.0.0/23"), nets("10.0.0.0/23"))
    );
    assert_eq!((list(&filters, "c"), list(&filters, "d")), (vec![], vec![]));
}

#[test]
fn each_untagged_interface_has_a_tag_of_its_own_and_takes_no_set_b() {
    let mut rules = Rules::new(policy([("ppp*", single())]));
    for (interface, prefix) in [("ppp0", "10.0.0.1/32"), ("ppp1", "10.0.0.2/32")] {
        rules.handle_link(name(interface), Some(Link::default()));
        rules.handle_fact(route(interface, prefix), true);
    }
    let spas: Vec<_> = advertised(&mut rules).into_values().collect();
    assert!(spas.iter().all(|spa| spa.miig.miig_type() == 1 && spa.miig.tag() >= 1 << 31));
    assert_ne!(spas[0].miig, spas[1].miig);
    let mut same_tag = learned("10.9.0.0/16", 1, true);
    same_tag.spa.miig = spas[0].miig;
    rules.handle_spa(same_tag, true);
    assert_eq!(list(&rules.filters(), "ppp0"), nets("10.0.0.1/32"));
}

#[test]
fn default_link_local_multicast_and_policy_routes_are_not_advertised() {
    let mut rules = Rules::new(policy([("a", single())]));
    for prefix in ["0.0.0.0/0", "::/0", "fe80::/64", "ff00::/8", "169.254.0.0/30", "224.0.0.0/4"] {
        rules.handle_fact(route("a", prefix), true);
    }
    rules.handle_fact(fact("a", "8.8.8.0/24", FactKind::PolicyRoute), true);
    assert_eq!(advertised(&mut rules), [].into());
    assert_eq!(list(&rules.filters(), "a"), nets("8.8.8.0/24 169.254.0.0/30 224.0.0.0/4"));
}

#[test]
fn configured_prefixes_are_advertised_and_a_shared_one_clears_the_flag_inside_it() {
    let mut policy = policy([("a", multi(7)), ("b", single())]);
    policy.interfaces[0].sources.prefixes = nets("10.1.0.0/24");
    policy.interfaces[0].sources.shared_prefixes = nets("10.2.0.0/16");
    policy.local.prefixes = nets("10.3.0.0/24");
    let mut rules = Rules::new(policy);
    rules.handle_fact(route("b", "10.2.5.0/24"), true);
    let fields: Vec<_> = advertised(&mut rules)
        .values()
        .map(|spa| (spa.miig.miig_type(), spa.source_only))
        .collect();
    assert_eq!(fields, [(2, true), (2, false), (1, false), (0, true)]);
}

#[test]
fn a_prefix_on_two_interfaces_takes_the_multi_homing_group_then_the_lowest_tag() {
    let low_single = Role::Edge(Homing::Single(Tag::new(1)));
    let mut rules = Rules::new(policy([("a", low_single), ("b", multi(9)), ("c", multi(8))]));
    for (interface, tag) in [("a", 1), ("b", 9), ("c", 8)] {
        rules.handle_fact(route(interface, "10.0.0.0/24"), true);
        assert_eq!(advertised(&mut rules)[&net("10.0.0.0/24")].miig.tag(), tag);
        assert_eq!(list(&rules.filters(), interface), nets("10.0.0.0/24"));
    }
    let interfaces = ["a", "b", "c"].map(name).into();
    assert_eq!(
        rules.clashes().collect::<Vec<_>>(),
        [Clash { prefix: net("10.0.0.0/24"), interfaces }]
    );
    for interface in ["b", "c"] {
        rules.handle_fact(route(interface, "10.0.0.0/24"), false);
    }
    assert_eq!(rules.clashes().len(), 0);
    assert_eq!(advertised(&mut rules)[&net("10.0.0.0/24")].miig.tag(), 1);
}

#[test]
fn set_c_is_bounded_and_exempts_what_other_ases_use() {
    let mut policy = policy([("up", border())]);
    policy.own_prefixes = nets("10.0.0.0/22 16.0.0.0/4 2000::/3");
    let mut rules = Rules::new(policy);
    for prefix in ["10.0.0.0/16", "16.0.0.0/7", "2000::/15", "2002::/16"] {
        rules.handle_spa(learned(prefix, 7, true), true);
    }
    rules.handle_spa(LearnedSpa { blockable: false, ..learned("10.0.1.0/24", 7, false) }, true);
    rules.handle_spa(LearnedSpa { blockable: false, ..learned("20.0.0.0/24", 7, true) }, true);
    // The border link is numbered from the blocked aggregate.
    rules.handle_fact(fact("up", "10.0.2.0/24", FactKind::Connected), true);
    rules.handle_fact(route("up", "10.0.3.0/24"), true);
    assert_eq!(list(&rules.filters(), "up"), nets("10.0.0.0/24 10.0.3.0/24 2002::/16"));
}

#[test]
fn an_explanation_names_the_route_the_spa_or_the_setting() {
    let mut policy = policy([("a", multi(7)), ("up", border())]);
    policy.interfaces[1].permit = nets("10.0.1.128/25");
    let mut rules = Rules::new(policy);
    let spa = learned("10.0.1.0/24", 7, true);
    rules.handle_fact(route("a", "10.0.0.0/24"), true);
    rules.handle_spa(spa, true);
    for (interface, address, spas, permitted, words) in [
        ("a", "10.0.0.1", vec![], true, "10.0.0.0/24 is a kernel route out of a"),
        ("a", "10.0.1.1", vec![spa], true, "the SPA for 10.0.1.0/24 from router 0.0.0.2"),
        ("a", "10.0.2.1", vec![], false, "no SPA with multi-homing tag 7 covers"),
        ("a", "fe80::1", vec![], true, "link-scope"),
        ("up", "10.0.0.1", vec![], false, "the SPA for 10.0.0.0/24 from router 0.0.0.1"),
        ("up", "10.0.1.129", vec![spa], true, "10.0.1.128/25 is in the `permit` setting"),
    ] {
        let explanation = rules.explain(name(interface), ip(address), &spas).unwrap();
        assert_eq!(explanation.permitted, permitted, "{explanation:?}");
        assert!(explanation.reasons.iter().any(|reason| reason.contains(words)), "{explanation:?}");
    }
}
