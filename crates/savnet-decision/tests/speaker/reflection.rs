use crate::*;

#[test]
fn a_clients_spa_goes_to_all_others_and_a_non_clients_only_to_clients() {
    for (from, receivers) in [(2, vec![3, 4, 5]), (4, vec![2, 3])] {
        let mut router = Router::with_peers(&[2, 3], &[4, 5]);
        let routes = spas(&[spa(from, "10.0.0.0/24", 7)]);
        router.announce(from, routes.clone(), Attributes::default());
        for peer in 2..=5 {
            let expected = receivers
                .contains(&peer)
                .then(|| announcement(routes.clone(), reflected(from, &[1])));
            assert_eq!(router.sent(peer), Vec::from_iter(expected));
        }
    }
}

#[test]
fn other_attributes_pass_on() {
    let mut router = Router::with_peers(&[2, 3], &[]);
    let mut attributes = reflected(9, &[20]);
    attributes.med = Some(5);
    attributes.local_pref = 7;
    attributes.opaque.push(OpaqueAttribute { code: 40, value: vec![1, 2, 3] });
    let routes = spas(&[spa(9, "10.0.0.0/24", 7)]);
    router.announce(2, routes.clone(), attributes.clone());
    attributes.cluster_list = vec![id(1), id(20)];
    assert_eq!(router.sent(3), [announcement(routes, attributes)]);
}

#[test]
fn a_looped_spa_withdraws_the_peers_earlier_copy() {
    for looped in [reflected(9, &[2, 1]), reflected(1, &[2])] {
        let mut router = Router::with_peers(&[], &[2]);
        let routes = spas(&[spa(9, "10.0.0.0/24", 7)]);
        router.announce(2, routes.clone(), reflected(9, &[2]));
        router.announce(2, routes, looped);
        assert_eq!(router.selected(), []);
    }
}

#[test]
fn an_spa_that_must_not_or_cannot_be_passed_on_is_withdrawn() {
    for communities in [vec![Community::NO_ADVERTISE], vec![Community(1); 1010]] {
        let mut router = Router::with_peers(&[2, 3], &[]);
        let routes = spas(&[spa(2, "10.0.0.0/24", 7)]);
        router.announce(2, routes.clone(), Attributes::default());
        router.sent(3);
        let mut attributes = Attributes::default();
        attributes.communities = communities;
        router.announce(2, routes.clone(), attributes);
        assert_eq!(router.sent(3), [withdrawal(routes)]);
    }
}

#[test]
fn a_slow_client_is_owed_only_the_outcome_and_delays_no_other() {
    let mut router = Router::with_peers(&[2, 3, 4], &[]);
    let kept = |tag| spas(&[spa(2, "10.255.0.0/24", tag)]);
    for round in 1..=2000 {
        let passing = spas(&[spa(2, &format!("10.{}.{}.0/24", round / 256, round % 256), 7)]);
        router.announce(2, passing.clone(), Attributes::default());
        router.announce(2, kept(round), Attributes::default());
        assert_eq!(router.sent(3).len(), 1);
        router.withdraw(2, passing.clone());
        assert_eq!(router.sent(3), [withdrawal(passing)]);
    }
    assert_eq!(router.sent(4), [announcement(kept(2000), reflected(2, &[1]))]);
}

#[test]
fn spas_that_arrived_one_by_one_leave_in_full_updates() {
    let mut router = Router::with_peers(&[2, 3], &[]);
    for n in 0..2500 {
        let spa = spa(2, &format!("10.{}.{}.0/24", n / 256, n % 256), n + 1);
        router.announce(2, spas(&[spa]), Attributes::default());
    }
    // An UPDATE has room for 252 TLVs of 16 bytes.
    assert_eq!(router.sent(3).len(), 10);
}
