//! Whose SPAs may be missing, and what the copies of an SPA say to the rules.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::*;

const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;

fn presence(origin: u8, afi: Afi) -> Nlri {
    spas(&[Spa::presence(id(origin), afi)])
}

impl Router {
    /// A client of these reflectors, each of which has given router 9's presence SPAs and `table`.
    fn behind(reflectors: &[u8], table: &[Spa]) -> Self {
        let mut router = Self::new(|config| config.reporting = Reporting::Learned);
        for &peer in reflectors {
            router.add(peer, PeerPolicy::default(), Safi::Savnet);
            for routes in [presence(9, Afi::Ipv4), presence(9, Afi::Ipv6), spas(table)] {
                router.announce(peer, routes, reflected(9, &[peer]));
            }
            router.end_of_rib(peer);
        }
        router
    }

    fn gaps(&mut self, afi: Afi) -> Vec<Gap> {
        _ = self.speaker.drain_learned();
        self.speaker.gaps(afi).collect()
    }

    fn standings(&mut self) -> Vec<Standing> {
        _ = self.speaker.drain_learned();
        self.speaker.learned().map(|learned| learned.standing).collect()
    }

    /// An UPDATE with one TLV, given as bytes, in an attribute with this code.
    fn receive_tlv(&mut self, peer: u8, code: u8, tlv: &[u8]) {
        // AFI 1 and SAFI 251. An announcement also has an empty next hop and a reserved byte.
        let head: &[u8] = if code == MP_REACH { &[0, 1, 251, 0, 0] } else { &[0, 1, 251] };
        let len = (head.len() + tlv.len()) as u8;
        let marker: &[u8] = &[0xFF; 16];
        let length_and_type = [0, len + 26, 2];
        let section_lengths = [0, 0, 0, len + 3];
        let attribute_header = [0x80, code, len];
        let bytes =
            [marker, &length_and_type, &section_lengths, &attribute_header, head, tlv].concat();
        let (message, _) = Message::decode(&bytes, &Dialect::default()).unwrap().unwrap();
        self.receive(peer, message);
    }
}

#[test]
fn a_lost_reflector_is_no_gap_while_another_reaches_all_its_origins() {
    let mut router = Router::behind(&[2, 3], &[spa(9, "10.0.0.0/24", 7)]);
    router.speaker.handle_down(address(2), false, router.now);
    router.speaker.handle_timeout(router.now + Duration::from_secs(25 * 3600));
    assert_eq!(router.gaps(Afi::Ipv4), []);
    router.withdraw(3, presence(9, Afi::Ipv6));
    assert_eq!(router.gaps(Afi::Ipv4), []);
    assert!(matches!(router.gaps(Afi::Ipv6)[..], [Gap::Origin { presence: Presence::Absent, .. }]));
    assert_eq!(router.speaker.forget_absent_origins(), []);
}

#[test]
fn a_lost_reflector_is_a_gap_if_some_origin_behind_it_sent_no_presence() {
    let mut router = Router::behind(&[2, 3], &[spa(8, "10.0.0.0/24", 7)]);
    router.speaker.handle_down(address(2), false, router.now);
    assert_eq!(router.gaps(Afi::Ipv4), [Gap::Table { peer: address(2), state: TableState::Stale }]);
}

#[test]
fn a_stale_copy_stops_blocking_once_another_peer_withdraws_it_with_or_without_presence() {
    for origin in [8, 9] {
        let table = [spa(origin, "10.0.0.0/24", 7)];
        let mut router = Router::behind(&[2, 3], &table);
        router.speaker.handle_down(address(2), false, router.now);
        assert_eq!(router.standings(), [Standing::MayBlock]);
        router.withdraw(3, spas(&table));
        assert_eq!(router.standings(), [Standing::Contradicted]);
        router.announce(3, spas(&table), reflected(origin, &[3]));
        assert_eq!(router.standings(), [Standing::MayBlock]);
    }
}

#[test]
fn a_copy_that_comes_by_another_way_than_its_presence_spa_blocks_nothing() {
    let table = [spa(9, "10.0.0.0/24", 7)];
    let mut router = Router::behind(&[2], &table);
    router.announce(2, spas(&table), reflected(9, &[2, 3]));
    assert_eq!(router.standings(), [Standing::Contradicted]);
    router.announce(2, presence(9, Afi::Ipv4), reflected(9, &[2, 3]));
    assert_eq!(router.standings(), [Standing::MayBlock]);
}

#[test]
fn a_family_that_no_session_carries_is_a_gap_of_the_peer_even_if_its_origins_are_known() {
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 7)]);
    let mut terms = terms(2, Safi::Savnet);
    terms.dialect.families = [IPV4].into_iter().collect();
    router.speaker.handle_down(address(2), false, router.now);
    router.speaker.handle_up(address(2), &terms, router.now);
    router.announce(2, presence(9, Afi::Ipv4), reflected(9, &[2]));
    router.end_of_rib(2);
    assert!(router.gaps(Afi::Ipv6).contains(&Gap::FamilyNotCarried { peer: address(2) }));
}

#[test]
fn stale_spas_give_way_to_a_new_table_but_their_presence_spa_stays() {
    let old = [1, 2, 3].map(|n| spa(9, &format!("10.0.{n}.0/24"), 7));
    let mut router = Router::behind(&[2], &old);
    let mut policy = PeerPolicy::default();
    policy.max_prefixes = 1;
    router.speaker.handle_down(address(2), false, router.now);
    router.add(2, policy, Safi::Savnet);
    router.announce(2, spas(&old[..1]), reflected(9, &[2]));
    assert_eq!(router.summary(2).received, 1);
    assert!(matches!(router.gaps(Afi::Ipv4)[..], [Gap::Origin { presence: Presence::Stale, .. }]));
}

#[test]
fn presence_spas_are_in_no_count_and_under_no_limit() {
    let mut router = Router::with_peers(&[3], &[]);
    let mut policy = PeerPolicy::default();
    policy.max_prefixes = 1;
    policy.accept_prefixes = vec!["10.0.0.0/8".parse().unwrap()];
    router.add(2, policy, Safi::Savnet);
    let real = spas(&[spa(2, "10.0.0.0/24", 7)]);
    let live = presence(2, Afi::Ipv4);
    for routes in [&live, &real] {
        router.announce(2, routes.clone(), Attributes::default());
    }
    let reflections = [&real, &live].map(|routes| announcement(routes.clone(), reflected(2, &[1])));
    assert_eq!(router.sent(3), reflections);
    assert_eq!(router.summary(2).received, 1);
    assert_eq!(router.summary(3).advertised, 1);
    assert_eq!(router.selected().len(), 1);

    // The presence SPA was announced last, and is withdrawn first.
    router.speaker.handle_down(address(2), true, router.now);
    assert_eq!(router.sent(3), [withdrawal(live), withdrawal(real)]);
}

#[test]
fn an_unreadable_spa_is_a_gap_in_its_family_until_it_is_replaced() {
    let tlv = |route_type, miig_type| {
        [route_type, 14, 192, 0, 2, 9, 24, 10, 0, 1, miig_type, 1, 0, 0, 0, 7]
    };
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 7)]);
    router.receive_tlv(2, MP_REACH, &tlv(2, 2));
    assert_eq!(router.gaps(Afi::Ipv4), [], "another route type is no SPA");
    for (code, replacement) in [(MP_UNREACH, tlv(1, 9)), (MP_REACH, tlv(1, 2))] {
        router.receive_tlv(2, MP_REACH, &tlv(1, 9));
        assert!(matches!(router.gaps(Afi::Ipv4)[..], [Gap::Unreadable { .. }]));
        assert_eq!(router.gaps(Afi::Ipv6), []);
        router.receive_tlv(2, code, &replacement);
        assert_eq!(router.gaps(Afi::Ipv4), []);
    }

    // Without its key, only a new table replaces it.
    router.receive_tlv(2, MP_REACH, &tlv(1, 2)[..9]);
    router.receive_tlv(2, MP_REACH, &tlv(1, 2));
    assert_eq!(router.summary(2).unreadable, 1);
    for kind in [RefreshKind::Begin, RefreshKind::End] {
        router.receive(2, Message::RouteRefresh(Some(RouteRefresh { family: IPV4, kind })));
    }
    assert_eq!(router.summary(2).unreadable, 0);
}

#[test]
fn a_reflector_marks_the_presence_spas_of_a_table_that_it_could_not_read() {
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 7)]);
    router.add(3, client(), Safi::Savnet);
    router.sent(3);
    router.receive_tlv(2, MP_REACH, &[1, 200]);
    let mut marked = reflected(9, &[1, 2]);
    marked.communities.push(Community::LLGR_STALE);
    assert_eq!(router.sent(3), [announcement(presence(9, Afi::Ipv4), marked)]);
}

#[test]
fn an_spa_under_our_id_that_we_do_not_advertise_is_a_conflict_only_if_it_lasts() {
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 7)]);
    let [ours, withdrawn, foreign] =
        ["10.1.0.0/24", "10.2.0.0/24", "10.3.0.0/24"].map(|prefix| spa(1, prefix, 7));
    router.speaker.originate(ours, Vec::new());
    router.announce(2, spas(&[ours, withdrawn]), reflected(1, &[2]));
    router.withdraw(2, spas(&[withdrawn]));
    router.speaker.handle_timeout(router.now + Duration::from_secs(60));
    assert_eq!(router.gaps(Afi::Ipv4), []);
    router.announce(2, spas(&[foreign]), reflected(1, &[2]));
    router.speaker.handle_timeout(router.now + Duration::from_secs(60));
    assert_eq!(router.gaps(Afi::Ipv6), [Gap::RouterIdConflict { peer: address(2) }]);
}

#[test]
fn a_table_without_end_of_rib_ends_at_startup_wait_however_busy_the_peer() {
    let mut router = Router::with_peers(&[], &[2]);
    for second in 1..=120 {
        assert_eq!(router.summary(2).table, Some(TableState::Missing), "at {second}");
        router.now += Duration::from_secs(1);
        router.announce(2, spas(&[spa(2, "10.0.0.0/24", second)]), Attributes::default());
        router.speaker.handle_timeout(router.now);
    }
    assert_eq!(router.summary(2).table, Some(TableState::Whole));
}

#[test]
fn a_table_without_end_of_rib_that_still_arrives_in_bulk_is_not_cut_off() {
    let mut router = Router::with_peers(&[], &[2]);
    let bulk = spas(&[spa(2, "10.0.0.0/24", 7); 400]);
    for second in 1..=1800 {
        assert_eq!(router.summary(2).table, Some(TableState::Missing), "at {second}");
        router.now += Duration::from_secs(1);
        router.announce(2, bulk.clone(), Attributes::default());
        router.speaker.handle_timeout(router.now);
    }
    assert_eq!(router.summary(2).table, Some(TableState::Whole));
}

#[test]
fn a_path_with_narrower_accept_prefixes_does_not_make_up_for_a_lost_one() {
    for (lost, complete) in [(2, false), (3, true)] {
        let mut router = Router::behind(&[2, 3], &[spa(9, "10.0.0.0/24", 7)]);
        let mut policy = PeerPolicy::default();
        policy.accept_prefixes = vec!["10.2.0.0/16".parse().unwrap()];
        router.speaker.set_peer(address(3), policy);
        assert_eq!(router.gaps(Afi::Ipv4), []);
        router.speaker.handle_down(address(lost), true, router.now);
        assert_eq!(router.gaps(Afi::Ipv4).is_empty(), complete);
    }
}

#[test]
fn unreadable_spas_count_against_no_limit_and_matter_only_inside_accept_prefixes() {
    let mut router = Router::new(|_| {});
    let mut policy = PeerPolicy::default();
    policy.max_prefixes = 1;
    policy.accept_prefixes = vec!["10.0.0.0/22".parse().unwrap()];
    router.add(2, policy, Safi::Savnet);
    for third in 0..8 {
        router.receive_tlv(2, MP_REACH, &[1, 14, 192, 0, 2, 9, 24, 10, 0, third, 9, 1, 0, 0, 0, 7]);
    }
    router.announce(2, spas(&[spa(8, "10.0.0.0/24", 7)]), Attributes::default());
    assert_eq!(router.summary(2).unreadable, 4);
    assert_eq!(router.summary(2).received, 1);
}

#[test]
fn the_same_unusable_route_again_is_the_same_gap() {
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 7)]);
    let mut update = Update::default();
    update.withdrawn.push(spas(&[spa(9, "10.0.0.0/24", 7)]));
    update.treated_as_withdrawn = update.withdrawn.clone();
    update.faults.push(Fault::AttributeMalformed(8));
    let gaps = [(); 2].map(|()| {
        router.receive(2, Message::Update(update.clone().into()));
        router.gaps(Afi::Ipv4)
    });
    assert!(matches!(gaps[0][..], [Gap::Unreadable { .. }]) && gaps[0] == gaps[1], "{gaps:?}");
}

#[test]
fn our_end_of_rib_waits_only_briefly_for_a_restarting_peer_however_busy() {
    let mut router = Router::with_peers(&[3], &[]);
    router.speaker.set_peer(address(2), client());
    let mut terms = terms(2, Safi::Savnet);
    let forwarding = FamilySet::default();
    terms.restart = Some(GracefulRestart {
        restarting: true,
        notifications: true,
        restart_time: 9,
        forwarding,
    });
    router.speaker.handle_up(address(2), &terms, router.now);
    router.speaker.handle_local_table_whole();
    for second in 1..=10 {
        router.now += Duration::from_secs(1);
        router.announce(2, spas(&[spa(2, "10.0.0.0/24", second)]), Attributes::default());
        router.speaker.handle_timeout(router.now);
        assert_eq!(router.sent(3).contains(&Message::EndOfRib(IPV4)), second == 10);
    }
}

fn random_event(router: &mut Router, rng: &mut fastrand::Rng) {
    let peer = rng.u8(2..5);
    let origin = rng.u8(8..10);
    let mut spa = spa(origin, rng.choice(["10.0.0.0/24", "10.0.1.0/24"]).unwrap(), rng.u32(1..3));
    spa.source_only = rng.bool();
    let routes = if rng.bool() { spas(&[spa]) } else { presence(origin, Afi::Ipv4) };
    let mut attributes = reflected(origin, &[peer, 5][..rng.usize(1..=2)]);
    if rng.u8(..4) == 0 {
        attributes.communities.push(Community::LLGR_STALE);
    }

    let refresh = |kind| Message::RouteRefresh(Some(RouteRefresh { family: IPV4, kind }));
    match rng.u8(..16) {
        0 => router.speaker.handle_down(address(peer), rng.u8(..4) == 0, router.now),
        1 | 2 => {
            router.speaker.handle_down(address(peer), false, router.now);
            router.add(peer, PeerPolicy::default(), Safi::Savnet);
        }
        3 | 4 => router.end_of_rib(peer),
        5 => {
            let kind = rng.choice([RefreshKind::Begin, RefreshKind::End]).unwrap();
            router.receive(peer, refresh(kind));
        }
        6 => {
            router.now += Duration::from_secs(rng.choice([3, 100_000]).unwrap());
            router.speaker.handle_timeout(router.now);
        }
        7 if rng.bool() => router.speaker.remove_peer(address(peer), router.now),
        7 => _ = router.speaker.forget_absent_origins(),
        8 => router.receive_tlv(peer, MP_REACH, &[1, 200]),
        9 | 10 => router.withdraw(peer, routes),
        _ => router.announce(peer, routes, attributes),
    }
}

#[test]
fn the_reported_changes_always_add_up_to_what_is_learned_and_what_is_missing() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut router = Router::behind(&[2, 3, 4], &[spa(9, "10.0.0.0/24", 1)]);
        let mut model = BTreeSet::new();
        let mut gaps = Vec::new();
        for _ in 0..100 {
            for _ in 0..rng.u8(1..4) {
                random_event(&mut router, &mut rng);
            }
            for change in router.speaker.drain_learned() {
                let applied = match change {
                    LearnedChange::Added(learned) => model.insert(learned),
                    LearnedChange::Removed(learned) => model.remove(&learned),
                };
                assert!(applied, "seed {seed}: {change:?}");
            }
            assert_eq!(model, router.speaker.learned().collect(), "seed {seed}");
            let before = std::mem::replace(&mut gaps, router.gaps(Afi::Ipv4));
            assert!(router.speaker.take_gaps_changed() || before == gaps, "seed {seed}");
        }
    }
}

/// Whether an SPA under our router-id, which lasts for a minute, leaves a gap once it has gone.
fn shows_a_twin(clusters: &[u8], prepare: impl FnOnce(&mut Router, Spa)) -> bool {
    let mut router = Router::behind(&[2], &[spa(9, "10.0.0.0/24", 1)]);
    let foreign = spa(1, "10.0.1.0/24", 1);
    router.speaker.handle_local_table_whole();
    router.speaker.expect_old_copies(router.now);
    router.sent(2);
    prepare(&mut router, foreign);
    router.announce(2, spas(&[foreign]), reflected(1, clusters));
    for _ in 0..12 {
        router.now += Duration::from_secs(5);
        router.speaker.handle_timeout(router.now);
    }
    router.withdraw(2, spas(&[foreign]));
    router.gaps(Afi::Ipv4).contains(&Gap::Twin)
}

#[test]
fn a_conflict_outlasts_its_spas_unless_they_may_be_our_own_old_copies() {
    assert!(shows_a_twin(&[2], |_, _| {}));
    assert!(!shows_a_twin(&[2], |router, spa| {
        router.speaker.originate(spa, Vec::new());
        router.speaker.retract(spa.key.prefix);
    }));
    assert!(!shows_a_twin(&[2, 3], |_, _| {}));
    assert!(shows_a_twin(&[2, 3], |router, _| router.now += Duration::from_secs(2 * 3600)));
}

#[test]
fn a_peer_with_the_same_router_id_stands_in_for_a_lost_one_only_if_it_has_the_same_spas() {
    for (prefix, has_gap) in [("10.0.0.0/24", false), ("10.0.1.0/24", true)] {
        let mut router = Router::new(|config| config.reporting = Reporting::Learned);
        for (peer, prefix) in [(2, "10.0.0.0/24"), (3, prefix)] {
            router.speaker.set_peer(address(peer), PeerPolicy::default());
            router.speaker.handle_up(address(peer), &terms(9, Safi::Savnet), router.now);
            for routes in [presence(9, Afi::Ipv4), spas(&[spa(9, prefix, 1)])] {
                router.announce(peer, routes, Attributes::default());
            }
            router.end_of_rib(peer);
        }
        router.speaker.handle_down(address(3), false, router.now);
        assert_eq!(!router.gaps(Afi::Ipv4).is_empty(), has_gap);
    }
}
