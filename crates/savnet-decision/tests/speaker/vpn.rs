use crate::*;

fn convention() -> VpnConvention {
    let route_target = ExtendedCommunity::route_target("64500:251").unwrap();
    VpnConvention { asn: Asn(64500), route_target, rd_number: 65251 }
}

/// Peer 2 is a stock reflector, and peer 3 a SAVNET client.
fn router() -> Router {
    let mut router = Router::new(|config| config.vpn = Some(convention()));
    router.add(2, PeerPolicy::default(), Safi::Vpn);
    router.add(3, client(), Safi::Savnet);
    router
}

fn route(spa: Spa) -> Nlri {
    Nlri::Vpn(Afi::Ipv4, vec![convention().route(spa.key)])
}

fn wrapped(spa: Spa, attributes: &Attributes) -> Attributes {
    convention().wrap(attributes, spa.miig, spa.source_only)
}

#[test]
fn an_spa_that_comes_both_ways_is_held_once() {
    let mut router = router();
    let spa = spa(3, "10.0.0.0/24", 7);
    router.announce(2, route(spa), wrapped(spa, &reflected(3, &[2])));
    router.announce(3, spas(&[spa]), Attributes::default());
    assert_eq!(router.selected(), [(spa, 3)]);
    assert_eq!(router.sent(2), [announcement(route(spa), wrapped(spa, &reflected(3, &[1])))]);
    router.withdraw(3, spas(&[spa]));
    assert_eq!(router.selected(), [(spa, 2)]);
}

#[test]
fn a_route_without_the_target_is_no_spa_and_a_malformed_one_changes_nothing() {
    let mut router = router();
    let spa = spa(9, "10.0.0.0/24", 7);
    let mut attributes = wrapped(spa, &reflected(9, &[2]));
    router.announce(2, route(spa), attributes.clone());
    attributes.large_communities[0].2 = 0;
    router.announce(2, route(spa), attributes);
    assert_eq!(
        router.summary(2).ignored,
        [(Ignored::Fault(Fault::Spa(SpaError::TypeTagMismatch)), 1)].into()
    );
    assert_eq!(router.selected(), [(spa, 2)]);
    router.announce(2, route(spa), reflected(9, &[2]));
    assert_eq!(router.selected(), []);
    assert_eq!(router.summary(2).received, 0);
}

#[test]
fn our_spas_give_way_to_a_real_vpn_under_our_distinguisher() {
    let mut router = router();
    let ours = spa(1, "10.0.0.0/24", 7);
    let real_vpn_route = route(spa(1, "172.16.0.0/24", 7));
    router.speaker.originate(ours, vec![]);
    let announced = [announcement(route(ours), wrapped(ours, &Attributes::default()))];
    assert_eq!(router.sent(2), announced);
    router.announce(2, real_vpn_route.clone(), reflected(9, &[2]));
    assert_eq!(router.sent(2), [withdrawal(route(ours))]);
    assert_eq!(router.summary(2).distinguisher_conflicts, 1);
    assert_eq!(router.sent(3), [announcement(spas(&[ours]), Attributes::default())]);
    router.withdraw(2, real_vpn_route);
    assert_eq!(router.sent(2), announced);
}

#[test]
fn a_presence_spa_that_cannot_be_read_is_passed_on_as_stale_until_it_is_withdrawn() {
    let presence = Spa::presence(id(9), Afi::Ipv4);
    let intact = wrapped(presence, &reflected(9, &[2]));
    let mut without_fields = intact.clone();
    without_fields.large_communities.clear();
    let mut without_target = intact.clone();
    without_target.extended_communities.clear();
    let other_number = VpnConvention { rd_number: 7, ..convention() }.route(presence.key);
    let mut marked = reflected(9, &[1, 2]);
    marked.local_pref = 0;
    marked.communities.push(Community::LLGR_STALE);
    for (routes, attributes) in [
        (route(presence), without_fields),
        (route(presence), without_target),
        (Nlri::Vpn(Afi::Ipv4, vec![other_number]), intact),
    ] {
        let mut router = router();
        router.announce(2, routes.clone(), attributes);
        assert_eq!(router.sent(3), [announcement(spas(&[presence]), marked.clone())]);
        router.withdraw(2, routes);
        assert_eq!(router.sent(3), [withdrawal(spas(&[presence]))]);
    }
}

#[test]
fn a_stale_mark_outlasts_a_reflector_that_strips_plain_communities() {
    let mut router = router();
    let spa = spa(9, "10.0.0.0/24", 7);
    let mut marked = reflected(9, &[2]);
    marked.communities.push(Community::LLGR_STALE);
    let mut stripped = wrapped(spa, &marked);
    stripped.communities.clear();
    router.announce(2, route(spa), stripped);
    assert!(router.speaker.selected().next().unwrap().stale);
}

#[test]
fn our_own_old_copy_is_no_conflict_behind_a_reflector_that_strips_plain_communities() {
    let mut router = router();
    let spa = spa(1, "10.0.0.0/24", 7);
    let mut marked = reflected(1, &[2, 3]);
    marked.mark_stale();
    let mut stripped = wrapped(spa, &marked);
    stripped.communities.clear();
    router.announce(2, route(spa), stripped);
    router.now += std::time::Duration::from_secs(60);
    router.speaker.handle_timeout(router.now);
    let conflict = Gap::RouterIdConflict { peer: address(2) };
    assert!(router.speaker.gaps(Afi::Ipv4).all(|gap| gap != conflict));
}
