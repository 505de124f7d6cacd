use std::time::Duration;

use crate::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A reflector whose client 2 has sent these two SPAs and End-of-RIB, and client 3 has them.
fn loaded() -> (Router, [Spa; 2]) {
    let mut router = Router::with_peers(&[2, 3], &[]);
    let both = ["10.0.0.0/24", "10.0.1.0/24"].map(|prefix| spa(2, prefix, 7));
    router.announce(2, spas(&both), Attributes::default());
    router.end_of_rib(2);
    router.sent(3);
    (router, both)
}

#[test]
fn a_lost_peers_spas_stay_across_restarts_until_its_next_complete_table() {
    let (mut router, [a, b]) = loaded();
    for _ in 0..3 {
        router.speaker.handle_down(address(2), false, router.now);
        router.up(2, Safi::Savnet);
        router.announce(2, spas(&[a]), Attributes::default());
    }
    assert_eq!(router.selected().len(), 2);
    assert_eq!(router.summary(2).table, Some(TableState::Stale));

    let mut marked = reflected(2, &[1]);
    marked.communities.push(Community::LLGR_STALE);
    assert_eq!(
        router.sent(3),
        [announcement(spas(&[a]), reflected(2, &[1])), announcement(spas(&[b]), marked)]
    );
    router.end_of_rib(2);
    assert_eq!(router.selected(), [(a, 2)]);
    assert_eq!(router.summary(2).table, Some(TableState::Whole));
    assert_eq!(router.sent(3), [withdrawal(spas(&[b]))]);
}

#[test]
fn stale_spas_go_at_stale_time_or_at_a_hard_reset() {
    for (hard_reset, kept) in [(false, 2), (true, 0)] {
        let (mut router, _) = loaded();
        router.speaker.handle_down(address(2), hard_reset, router.now);
        router.speaker.handle_timeout(router.now + 23 * HOUR);
        assert_eq!(router.selected().len(), kept);
        router.speaker.handle_timeout(router.now + 24 * HOUR);
        assert_eq!(router.selected(), []);
        assert_eq!(router.summary(2).table, Some(TableState::Expired));
    }
}

#[test]
fn a_live_copy_beats_a_stale_one() {
    let mut router = Router::with_peers(&[], &[2, 3]);
    let [old, new] = [7, 8].map(|tag| spa(9, "10.0.0.0/24", tag));
    router.announce(3, spas(&[old]), reflected(9, &[3]));
    router.speaker.handle_down(address(3), false, router.now);
    router.announce(2, spas(&[new]), reflected(9, &[2]));
    assert_eq!(router.selected(), [(new, 2)]);
}

#[test]
fn a_quiet_spell_ends_the_table_of_a_peer_that_sends_no_end_of_rib() {
    let mut router = Router::with_peers(&[], &[2]);
    let start = router.now;
    router.now += Duration::from_secs(4);
    router.announce(2, spas(&[spa(2, "10.0.0.0/24", 7)]), Attributes::default());
    for (second, state) in [(8, TableState::Missing), (9, TableState::Whole)] {
        router.speaker.handle_timeout(start + Duration::from_secs(second));
        assert_eq!(router.summary(2).table, Some(state));
    }
}

#[test]
fn our_end_of_rib_waits_for_the_tables_that_we_pass_on() {
    let ends = [Message::EndOfRib(IPV4), Message::EndOfRib(IPV6)];
    let mut router = Router::with_peers(&[2], &[3]);
    router.speaker.set_peer(address(4), PeerPolicy::default());
    router.end_of_rib(2);
    assert_eq!(router.sent(3), []);
    router.speaker.handle_local_table_whole();
    assert_eq!(router.sent(3), ends);
    router.end_of_rib(3);
    assert_eq!(router.sent(2), []);
    router.speaker.handle_timeout(router.now + Duration::from_secs(120));
    assert_eq!(router.sent(2), ends);
}

#[test]
fn a_refresh_request_gets_the_table_between_two_markers() {
    let (mut router, both) = loaded();
    router.speaker.handle_local_table_whole();
    router.sent(3);
    let refresh = |kind| Message::RouteRefresh(Some(RouteRefresh { family: IPV4, kind }));
    for _ in 0..100 {
        router.receive(3, refresh(RefreshKind::Request));
    }
    let table = announcement(spas(&both), reflected(2, &[1]));
    assert_eq!(router.sent(3), [refresh(RefreshKind::Begin), table, refresh(RefreshKind::End)]);
}

#[test]
fn what_an_enhanced_refresh_leaves_out_is_removed() {
    let (mut router, [a, _]) = loaded();
    let refresh = |kind| Message::RouteRefresh(Some(RouteRefresh { family: IPV4, kind }));
    router.receive(2, refresh(RefreshKind::Begin));
    router.announce(2, spas(&[a]), Attributes::default());
    assert_eq!(router.selected().len(), 2);
    router.receive(2, refresh(RefreshKind::End));
    assert_eq!(router.selected(), [(a, 2)]);
}

#[test]
fn stale_spas_never_lock_out_a_new_table() {
    let (mut router, _) = loaded();
    router.speaker.handle_down(address(2), false, router.now);
    let mut policy = client();
    policy.max_prefixes = 1;
    router.add(2, policy, Safi::Savnet);
    let new = spa(2, "10.9.0.0/24", 7);
    router.announce(2, spas(&[new]), Attributes::default());
    assert_eq!(router.selected(), [(new, 2)]);
}
