//! Lists that follow changes, against a fresh analysis and against the model.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::inter_domain_model::*;
use crate::*;

const METHODS: [Method; 4] = [Method::Bicone, Method::BarSav, Method::EfpUrpfA, Method::EfpUrpfB];

/// A world, and evidence that is edited along with it.
#[derive(Default)]
struct Feeds {
    world: World,
    /// Where each route of the world is: its feed, its table and its path identifier.
    places: Vec<(usize, RibId, u32)>,
    ribs: BTreeMap<(usize, u32), RibId>,
    routes: [Routes; 2],
    rpki: Rpki,
}

impl Feeds {
    fn announce(&mut self, route: Route, rng: &mut fastrand::Rng) {
        let feed = rng.usize(..2);
        // From the neighbour itself, or by iBGP.
        let peer = rng.choice([route.from, LOCAL]).unwrap();
        let routes = &mut self.routes[feed];
        let rib = *self.ribs.entry((feed, peer)).or_insert_with(|| routes.add_rib(Asn(peer)));
        let path_id = rng.u32(..);
        routes.announce(rib, &route.path(), [UnicastRoute { prefix: route.prefix, path_id }]);
        self.places.push((feed, rib, path_id));
        self.world.routes.push(route);
    }

    fn withdraw(&mut self, index: usize) {
        let (feed, rib, path_id) = self.places.swap_remove(index);
        let prefix = self.world.routes.swap_remove(index).prefix;
        self.routes[feed].withdraw(rib, [UnicastRoute { prefix, path_id }]);
    }

    fn change(&mut self, rng: &mut fastrand::Rng) {
        let mut donor = World::random(rng);
        let world = &mut self.world;
        match rng.u8(..8) {
            0 | 1 if world.routes.len() > 10 => {
                let index = rng.usize(..world.routes.len());
                self.withdraw(index);
            }
            2 if world.records.len() > 8 => _ = world.records.swap_remove(rng.usize(..8)),
            3 if world.aspas.len() > 4 => _ = world.aspas.swap_remove(rng.usize(..4)),
            2 => world.records.extend(donor.records.pop()),
            3 => world.aspas.extend(donor.aspas.pop()),
            4 if rng.u8(..10) == 0 => {
                world.records = donor.records;
                world.aspas = donor.aspas;
            }
            5 if !world.routes.is_empty() => {
                // Another path for the same prefix, from the same neighbour or not.
                let index = rng.usize(..world.routes.len());
                let prefix = world.routes[index].prefix;
                if world.routes.len() > 14 {
                    self.withdraw(index);
                }
                if let Some(route) = donor.routes.pop() {
                    self.announce(Route { prefix, ..route }, rng);
                }
            }
            _ if world.routes.len() < 14 => {
                if let Some(route) = donor.routes.pop() {
                    self.announce(route, rng);
                }
            }
            _ => {}
        }
    }

    fn evidence(&mut self) -> Evidence {
        let old = self.rpki.clone();
        let new = self.world.rpki();
        for record in old.changed_authorizations(&new) {
            self.rpki.set_authorization(record, new.contains(record));
        }
        for customer in old.changed_aspas(&new) {
            self.rpki.set_aspa(customer, new.providers(customer).map(Vec::from));
        }
        let mut evidence = Evidence::default();
        evidence.routes = self.routes.to_vec();
        evidence.rpki = Arc::new(self.rpki.clone());
        evidence
    }
}

fn rules_with_set_c(policy: &Policy) -> Rules {
    let mut rules = Rules::new(policy.clone());
    rules.handle_spa(learned("10.0.0.56/29", 1, true), true);
    rules
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SAVNET_SEEDS").map_or(40, |count| count.parse().unwrap())
}

#[test]
fn tracked_lists_equal_a_fresh_analysis_and_only_loosen_until_they_have_caught_up() {
    let mut partial_steps = 0;
    for seed in seeds() {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut feeds = Feeds::default();
        feeds.world.settings = World::random(&mut rng).settings;
        let mut policy = feeds.world.policy(METHODS[seed as usize % 4]);
        let mut methods = [(3, METHODS[seed as usize % 4]); 3];
        for ((entry, neighbor), slot) in
            policy.interfaces.iter_mut().zip([3, 4, PEER]).zip(&mut methods)
        {
            let Role::External(external) = &mut entry.role else { unreachable!() };
            if seed % 3 == 0 {
                external.method = rng.choice(METHODS).unwrap();
            }
            *slot = (neighbor, external.method);
        }
        let mut tracker = Tracker::new(&policy);
        let mut rules = rules_with_set_c(&policy);
        for step in 0..150 {
            for _ in 0..rng.choice([0, 1, 1, 2, 12]).unwrap() {
                feeds.change(&mut rng);
            }
            let evidence = feeds.evidence();
            let before = rules.filters();
            tracker.aim_at(&evidence);
            let progress = tracker.advance(rng.choice([1, 2, 100]).unwrap());
            rules.handle_lists(tracker.take_lists());
            let filters = rules.filters();
            let world = &feeds.world;
            if progress != Progress::CaughtUp {
                partial_steps += 1;
                for (old, new) in before.values().zip(filters.values()) {
                    assert!(old.permitted.difference(&new.permitted).is_empty(), "seed {seed}");
                }
                continue;
            }
            let mut fresh = rules_with_set_c(&policy);
            fresh.handle_lists(Analysis::new(&policy, &evidence).lists());
            assert_eq!(filters, fresh.filters(), "seed {seed}, step {step}: {world:?}");

            let (neighbor, method) = methods[step % 3];
            let source = address(rng.u8(..56));
            let interface = name(&neighbor.to_string());
            let verdict = filters[&interface].permitted.contains(source);
            assert_eq!(verdict, world.permits(method, neighbor, source), "seed {seed}: {world:?}");
            assert!(!tracker.explain(&policy, interface, source).is_empty());
        }
    }
    assert!(partial_steps > 10 * seeds().end, "only {partial_steps} steps were partial");
}

fn host_route(n: u32) -> UnicastRoute {
    UnicastRoute { prefix: IpAddr::from(std::net::Ipv4Addr::from_bits(n)).into(), path_id: 0 }
}

fn path(asns: &[u32]) -> Path {
    asns.iter().copied().map(Asn).collect()
}

#[test]
fn a_customers_route_does_not_wait_for_a_providers_table() {
    let policy = World::default().policy(Method::BarSav);
    let mut tracker = Tracker::new(&policy);
    let mut rules = Rules::new(policy.clone());
    let mut evidence = Evidence::default();
    let mut routes = Routes::default();
    let provider = routes.add_rib(Asn(1));
    let customer = routes.add_rib(Asn(3));
    routes.announce(provider, &path(&[1, 11]), (1..5000).map(host_route));
    for n in [10_000, 20_000, 30_000] {
        routes.announce(customer, &path(&[3, n]), [host_route(n)]);
        evidence.routes = vec![routes.clone()];
        tracker.aim_at(&evidence);
        assert_eq!(tracker.advance(100), Progress::Midway);
        rules.handle_lists(tracker.take_lists());
        assert!(rules.filters()[&name("3")].permitted.contains(host_route(n).prefix));
    }
}

#[test]
fn guard_1_follows_the_size_of_a_providers_table() {
    let mut world = World::default();
    world.settings.tier1 = TIER1.map(Asn).into();
    world.records.push((net("10.1.0.0/24"), 11, Some(24)));
    let policy = world.policy(Method::Bicone);
    let mut tracker = Tracker::new(&policy);
    let mut rules = Rules::new(policy.clone());
    let mut evidence = world.evidence();
    let sessions = [(); 2].map(|()| evidence.routes[0].add_rib(Asn(1)));
    evidence.routes[0].announce(sessions[0], &path(&[1, 11, 6]), [host_route(1)]);
    // A prefix counts once, over however many sessions it comes.
    for (session, count, is_blocked) in [(0, 1000, true), (1, 1000, true), (1, 1001, false)] {
        evidence.routes[0].announce(sessions[session], &path(&[1]), (2..=count).map(host_route));
        tracker.aim_at(&evidence);
        assert_eq!(tracker.advance(usize::MAX), Progress::CaughtUp);
        rules.handle_lists(tracker.take_lists());
        assert_eq!(!list(&rules.filters(), "5").is_empty(), is_blocked, "{count}");
    }
}
