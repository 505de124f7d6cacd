use crate::*;

#[test]
fn the_larger_originator_then_the_shorter_cluster_list_then_the_larger_address_wins() {
    let mut router = Router::with_peers(&[], &[2, 3, 4, 5]);
    let spa = spa(9, "10.0.0.0/24", 7);
    let copies = [
        (5, reflected(8, &[20])),
        (4, reflected(9, &[20, 21])),
        (2, reflected(9, &[20])),
        (3, reflected(9, &[21])),
    ];
    for (peer, attributes) in copies {
        router.announce(peer, spas(&[spa]), attributes);
        assert_eq!(router.selected(), [(spa, peer)]);
    }
    for (gone, next) in [(3, 2), (2, 4), (4, 5)] {
        router.withdraw(gone, spas(&[spa]));
        assert_eq!(router.selected(), [(spa, next)]);
    }
}

#[test]
fn without_originator_id_the_peers_identifier_is_the_originator() {
    let mut router = Router::with_peers(&[], &[5, 6]);
    let spa = spa(9, "10.0.0.0/24", 7);
    router.announce(6, spas(&[spa]), reflected(4, &[]));
    router.announce(5, spas(&[spa]), Attributes::default());
    assert_eq!(router.selected(), [(spa, 5)]);
}

#[test]
fn the_last_duplicate_counts_and_a_withdrawal_matches_by_key() {
    let mut router = Router::with_peers(&[], &[2]);
    let [first, last, other] = [1, 2, 3].map(|tag| spa(2, "2001:db8::/32", tag));
    router.announce(2, spas(&[first, last]), Attributes::default());
    assert_eq!(router.selected(), [(last, 2)]);
    router.withdraw(2, spas(&[other]));
    assert_eq!(router.selected(), []);
    assert_eq!(router.summary(2).received, 0);
}

#[test]
fn our_own_router_id_is_a_conflict_unless_the_spa_was_reflected_back() {
    let mut router = Router::with_peers(&[], &[2]);
    let ours = spa(1, "10.0.0.0/24", 7);
    let theirs = spa(1, "10.0.0.0/24", 8);
    router.speaker.originate(ours, vec![]);
    router.announce(2, spas(&[theirs]), reflected(1, &[2]));
    assert!(router.summary(2).ignored.is_empty());
    router.announce(2, spas(&[theirs]), Attributes::default());
    assert_eq!(router.summary(2).ignored, [(Ignored::RouterIdConflict, 1)].into());
    router.withdraw(2, spas(&[theirs]));
    assert_eq!(router.selected(), [(ours, 1)]);
}

#[test]
fn a_full_mesh_speaker_advertises_only_its_own_spas() {
    let mut router = Router::with_peers(&[], &[2, 3]);
    let ours = spa(1, "10.0.0.0/24", 7);
    router.announce(2, spas(&[spa(2, "10.0.1.0/24", 7)]), Attributes::default());
    router.speaker.originate(Spa { key: SpaKey { origin: id(77), ..ours.key }, ..ours }, vec![]);
    assert_eq!(router.sent(3), [announcement(spas(&[ours]), Attributes::default())]);
    router.speaker.retract(ours.key.prefix);
    assert_eq!(router.sent(3), [withdrawal(spas(&[ours]))]);
    assert_eq!(router.sent(2), []);
}

#[test]
fn the_community_filter_decides_only_what_may_be_blocked() {
    let mut router = Router::new(|config| config.block_communities = vec![Community(1)]);
    router.add(2, client(), Safi::Savnet);
    router.add(3, client(), Safi::Savnet);
    for (prefix, community) in [("10.0.0.0/24", 1), ("10.0.1.0/24", 2)] {
        let mut attributes = Attributes::default();
        attributes.communities.push(Community(community));
        router.announce(2, spas(&[spa(2, prefix, 7)]), attributes);
    }
    let blockable: Vec<_> =
        router.speaker.drain_changes().map(|change| change.new.unwrap().blockable).collect();
    assert_eq!(blockable, [true, false]);
    assert_eq!(router.sent(3).len(), 2);
}

#[test]
fn a_peer_is_held_to_its_prefixes_and_its_limit() {
    let mut policy = PeerPolicy::default();
    policy.accept_prefixes = vec!["10.0.0.0/16".parse().unwrap()];
    policy.max_prefixes = 2;
    let mut router = Router::new(|_| {});
    router.add(2, policy, Safi::Savnet);
    let [a, wide, b, c] = ["10.0.0.0/16", "10.0.0.0/15", "10.0.1.0/24", "10.0.2.0/24"]
        .map(|prefix| spa(2, prefix, 7));
    router.announce(2, spas(&[a, wide, b, b]), Attributes::default());
    assert_eq!(router.summary(2).ignored, [(Ignored::NotAccepted, 1)].into());
    let one_more = announcement(spas(&[c]), Attributes::default());
    assert_eq!(
        router.speaker.handle_message(address(2), &one_more, router.now),
        Err(TooManyPrefixes)
    );
    assert_eq!(router.selected(), [(a, 2), (b, 2)]);
}
