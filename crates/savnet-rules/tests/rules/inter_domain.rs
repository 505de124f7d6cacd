//! Each method against a model that follows the text, one address at a time.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use crate::*;

const LOCAL: u32 = 9;
const PROVIDERS: [u32; 2] = [1, 2];
const CUSTOMERS: [u32; 2] = [3, 4];
const PEER: u32 = 5;
const TIER1: [u32; 2] = [6, 7];

#[derive(Debug, Clone)]
struct Route {
    from: u32,
    prefix: IpNet,
    path: Vec<u32>,
    /// An AS_SET follows the path.
    cut: bool,
    only_to_customer: Option<u32>,
}

impl Route {
    fn origin(&self) -> Option<u32> {
        self.path.last().copied().filter(|_| !self.cut)
    }
}

#[derive(Debug, Default)]
struct World {
    routes: Vec<Route>,
    /// A prefix, an AS, and for a ROA its maximum length.
    records: Vec<(IpNet, u32, Option<u8>)>,
    aspas: Vec<(u32, Vec<u32>)>,
    settings: BiconeSettings,
}

fn address(n: u8) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, n).into()
}

/// Grows `set` until `step` finds nothing new.
fn fixpoint(mut set: BTreeSet<u32>, step: impl Fn(&BTreeSet<u32>) -> Vec<u32>) -> BTreeSet<u32> {
    loop {
        let before = set.len();
        set.extend(step(&set));
        if set.len() == before {
            return set;
        }
    }
}

impl World {
    fn random(rng: &mut fastrand::Rng) -> Self {
        let prefix = |rng: &mut fastrand::Rng| {
            IpNet::new(address(rng.u8(..64)), rng.u8(27..=31)).unwrap().trunc()
        };
        let mut world = Self::default();
        for _ in 0..rng.usize(..12) {
            // No interface names AS 8.
            let from = rng.choice([1, 2, 3, 4, 5, 8]).unwrap();
            let mut path: Vec<_> =
                [from].into_iter().chain((0..rng.usize(..4)).map(|_| rng.u32(1..20))).collect();
            path.dedup();
            let prefix = if rng.u8(..20) == 0 { net("0.0.0.0/0") } else { prefix(rng) };
            let only_to_customer = rng.choice(&path).copied().filter(|_| rng.u8(..4) == 0);
            let cut = rng.u8(..10) == 0;
            world.routes.push(Route { from, prefix, path, cut, only_to_customer });
        }
        for _ in 0..rng.usize(..16) {
            let prefix = prefix(rng);
            world.records.push((
                prefix,
                rng.u32(..14),
                (rng.u8(..4) > 0).then(|| rng.u8(prefix.prefix_len()..=31)),
            ));
        }
        world.aspas.extend(
            (0..rng.usize(..8))
                .map(|_| (rng.u32(1..14), (0..rng.usize(1..3)).map(|_| rng.u32(..14)).collect())),
        );
        world.settings.tier1 = TIER1.map(Asn).into_iter().filter(|_| rng.bool()).collect();
        (world.settings.roas, world.settings.guards) = (rng.u8(..4) > 0, rng.bool());
        world
    }

    fn policy(&self, method: Method) -> Policy {
        let external = |relation, method, neighbor| {
            let mut external = External::new(relation, method);
            external.neighbors.push(Asn(neighbor));
            Role::External(external)
        };
        let mut policy = policy([
            ("3", external(Relation::Customer, method, 3)),
            ("4", external(Relation::Customer, method, 4)),
            ("5", external(Relation::Peer, method, PEER)),
            ("1", external(Relation::Provider, Method::Savnet, 1)),
        ]);
        (policy.asn, policy.bicone) = (Asn(LOCAL), self.settings.clone());
        policy.bicone.providers = vec![Asn(2)];
        policy
    }

    fn evidence(&self) -> Evidence {
        let mut routes = Routes::default();
        // As from a reflector of ours, with ADD-PATH and prepends.
        let rib = routes.add_rib(Asn(LOCAL));
        for (route, path_id) in self.routes.iter().zip(0..) {
            let asns = route.path.iter().flat_map(|&asn| [Asn(asn); 2]).collect();
            let kind = if route.cut { SegmentKind::Set } else { SegmentKind::ConfedSequence };
            let mut attributes = Attributes::default();
            attributes.as_path = AsPath(vec![
                Segment { kind: SegmentKind::Sequence, asns },
                Segment { kind, asns: vec![Asn(13)] },
            ]);
            let otc = |asn: u32| OpaqueAttribute { code: 35, value: asn.to_be_bytes().into() };
            attributes.opaque.extend(route.only_to_customer.map(otc));
            let path = Path::from(&attributes);
            routes.announce(rib, &path, [UnicastRoute { prefix: route.prefix, path_id }]);
        }
        let record = |&(prefix, asn, max): &(IpNet, u32, Option<u8>)| match max {
            Some(max) => Authorization::roa(prefix, max, Asn(asn)).unwrap(),
            None => Authorization::toa(prefix, Asn(asn)),
        };
        let aspas = self.aspas.iter().map(|(customer, providers)| {
            (Asn(*customer), providers.iter().copied().map(Asn).collect())
        });
        let mut evidence = Evidence::default();
        (evidence.routes, evidence.rpki) =
            (vec![routes], Arc::new(Rpki::new(self.records.iter().map(record).collect(), aspas)));
        evidence
    }

    fn routes(&self) -> impl Iterator<Item = &Route> + Clone {
        self.routes
            .iter()
            .filter(|route| route.prefix.prefix_len() > 0 && !route.path.contains(&LOCAL))
    }

    fn names(&self, customer: u32, provider: u32) -> bool {
        provider != 0
            && self
                .aspas
                .iter()
                .any(|(it, providers)| *it == customer && providers.contains(&provider))
    }

    fn aspa_customers(&self, of: &BTreeSet<u32>) -> Vec<u32> {
        (1..20)
            .filter(|&customer| of.iter().any(|&provider| self.names(customer, provider)))
            .collect()
    }

    fn authorizes(&self, ases: &BTreeSet<u32>, address: IpAddr) -> bool {
        self.records.iter().any(|(prefix, asn, _)| ases.contains(asn) && prefix.contains(&address))
    }

    /// Steps 1 to 11. So few routes always pass guard 1.
    fn provider_cone(&self) -> BTreeSet<u32> {
        let mut cone = BTreeSet::from(PROVIDERS);
        for Route { path, .. } in self.routes().filter(|route| PROVIDERS.contains(&route.from)) {
            for i in (1..path.len()).rev() {
                if self.names(path[i - 1], path[i]) || self.settings.tier1.contains(&Asn(path[i])) {
                    cone.extend(path[..=i].iter().filter(|&&asn| asn != LOCAL));
                    break;
                }
            }
        }
        fixpoint(cone, |cone| {
            (1..20)
                .filter(|&asn| asn != LOCAL && cone.iter().any(|&member| self.names(member, asn)))
                .collect()
        })
    }

    fn bicone_permits(&self, neighbor: u32, address: IpAddr) -> bool {
        let cone = self.provider_cone();
        let used = self
            .records
            .iter()
            .filter(|(_, asn, max)| *asn != 0 && (self.settings.roas || max.is_none()));
        let (inside, outside): (Vec<&(_, _, _)>, Vec<_>) =
            used.partition(|(_, asn, _)| cone.contains(asn));
        let blocked = inside.iter().filter(|(p, ..)| p.contains(&address)).any(|(p, ..)| {
            let left_out = outside
                .iter()
                .any(|(q, _, max)| q.contains(p) && max.is_none_or(|max| max >= p.prefix_len()));
            !left_out && !outside.iter().any(|(q, ..)| p.contains(q) && q.contains(&address))
        });
        let senders = [neighbor, CUSTOMERS[0], CUSTOMERS[1]];
        let theirs = self.routes().filter(|route| senders.contains(&route.from));
        let behind = theirs.clone().flat_map(|route| route.path.clone()).chain(senders).collect();
        let behind = fixpoint(behind, |set| {
            self.aspa_customers(set).into_iter().filter(|&asn| asn != LOCAL).collect()
        });
        let mut foreign = self
            .routes()
            .filter(|route| route.origin().is_none_or(|origin| !cone.contains(&origin)));
        let spared = theirs.clone().any(|route| route.prefix.contains(&address))
            || self.authorizes(&behind, address)
            || foreign.any(|route| {
                route.prefix.contains(&address)
                    && inside.iter().any(|(p, ..)| p.contains(&route.prefix))
            });
        !blocked || (self.settings.guards && spared)
    }

    fn is_valid(&self, route: &Route) -> bool {
        let roas: Vec<_> = self
            .records
            .iter()
            .filter(|(prefix, _, max)| max.is_some() && prefix.contains(&route.prefix))
            .collect();
        let matched = roas.iter().any(|(_, asn, max)| {
            Some(*asn) == route.origin() && Some(route.prefix.prefix_len()) <= *max
        });
        let may_climb = |from, to| {
            self.names(from, to) || self.aspas.iter().all(|(customer, _)| *customer != from)
        };
        let path = &route.path;
        // The path climbs from its origin to `top`, may cross one hop, and from a provider then descends.
        let peaks_at = |top: usize| {
            (top + 1..path.len()).all(|i| may_climb(path[i], path[i - 1]))
                && (1..top).all(|i| may_climb(path[i - 1], path[i]))
        };
        let only_climbs = CUSTOMERS.contains(&route.from) || route.from == PEER;
        let is_leak =
            only_climbs && route.only_to_customer.is_some_and(|it| path[1..].contains(&it));
        (roas.is_empty() || matched)
            && !is_leak
            && (0..if only_climbs { 1 } else { path.len() }).any(peaks_at)
    }

    fn bar_sav_permits(&self, neighbor: u32, address: IpAddr) -> bool {
        let valid = self.routes().filter(|route| self.is_valid(route));
        let cone = fixpoint([neighbor].into(), |cone| {
            let hops = valid
                .clone()
                .flat_map(|route| route.path.windows(2))
                .filter(|hop| cone.contains(&hop[0]));
            hops.map(|hop| hop[1]).chain(self.aspa_customers(cone)).collect()
        });
        let originated =
            |route: &Route| route.origin().is_some_and(|origin| cone.contains(&origin));
        self.authorizes(&cone, address)
            || valid.clone().any(|route| originated(route) && route.prefix.contains(&address))
    }

    fn efp_urpf_permits(&self, algorithm_b: bool, neighbor: u32, address: IpAddr) -> bool {
        let customers =
            self.routes().filter(|route| route.from == neighbor || CUSTOMERS.contains(&route.from));
        let received = customers.clone().filter(|route| algorithm_b || route.from == neighbor);
        received.clone().any(|route| route.prefix.contains(&address))
            || customers.filter_map(Route::origin).any(|origin| {
                let mut x = self
                    .routes()
                    .filter(|route| route.origin() == Some(origin))
                    .map(|route| route.prefix);
                x.clone().any(|prefix| received.clone().any(|route| route.prefix == prefix))
                    && x.any(|prefix| prefix.contains(&address))
            })
    }
}

#[test]
fn each_method_equals_its_model_as_the_evidence_changes() {
    for method in [Method::Bicone, Method::BarSav, Method::EfpUrpfA, Method::EfpUrpfB] {
        let (mut rng, mut denied) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..60 {
            let settings = World::random(&mut rng).settings;
            let policy = World { settings: settings.clone(), ..World::default() }.policy(method);
            let (mut rules, mut installed, now) =
                (Rules::new(policy.clone()), Filters::new(), std::time::Instant::now());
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
                stage.accept(&mut rules, safety::whole(), now);
                stage
                    .take_edits()
                    .into_iter()
                    .for_each(|edit| edit.apply(&mut installed, &mut Touched::new()));
                for (neighbor, n) in [3, 4, PEER]
                    .into_iter()
                    .flat_map(|neighbor| (0..64).map(move |n| (neighbor, n)))
                {
                    let (source, interface) = (address(n), name(&neighbor.to_string()));
                    let by_method = match method {
                        Method::Bicone => world.bicone_permits(neighbor, source),
                        Method::BarSav => world.bar_sav_permits(neighbor, source),
                        _ => world.efp_urpf_permits(method == Method::EfpUrpfB, neighbor, source),
                    };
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
fn the_explanation_and_the_summary_give_the_whole_chain() {
    let routes: [(&str, &[u32]); 3] =
        [("10.9.0.0/24", &[1, 11, 6, 15]), ("10.1.1.0/24", &[5, 14]), ("10.1.2.0/24", &[1, 16])];
    let world = world(&routes, &[("10.1.0.0/16", 12), ("10.2.0.0/24", 11)], &[(11, 12), (14, 5)]);
    let (policy, evidence) = (world.policy(Method::Bicone), world.evidence());
    let analysis = Analysis::new(&policy, &evidence);
    let chain = [
        "the ROA of AS12 for 10.1.0.0/16 up to /24 covers it, and AS12 is in the provider cone",
        "AS12 is a provider of AS11, by the ASPA of AS11",
        "AS11 is on the way up in a provider's path [1 11 6 15], in which AS6 is a Tier-1",
    ];
    assert_eq!(analysis.explain(name("5"), ip("10.1.0.1")), chain);
    assert_eq!(
        analysis.explain(name("5"), ip("10.1.1.1"))[3],
        "the route to 10.1.1.0/24 with the path [5 14] is from AS5, so guard 2 spares it"
    );

    let summary = &analysis.summaries(policy.interfaces[2].external())[0];
    assert_eq!(summary.spared.unwrap().map(|extent| extent.ipv4_addresses), [0, 256, 0, 256]);
    assert_eq!(
        (summary.prefixes_before_aggregation, summary.cone_ases, summary.cone_ases_with_aspas),
        (2, 2, 1)
    );
}

#[test]
fn a_doubtful_feed_tightens_nothing_and_an_absent_one_only_counts() {
    let mut policy = world(&[], &[], &[]).policy(Method::EfpUrpfA);
    policy.interfaces[0].action = Action::Drop;
    let (mut rules, mut installed, mut now) =
        (Rules::new(policy.clone()), Filters::new(), std::time::Instant::now());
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
            now += std::time::Duration::from_secs(30);
            stage.step(&mut rules, safety::whole(), now);
        }
        stage
            .take_edits()
            .into_iter()
            .for_each(|edit| edit.apply(&mut installed, &mut Touched::new()));
        assert_eq!(
            (list(&installed, "3"), installed[&name("3")].settings.enforced),
            (nets(expected), enforced),
            "{state:?}"
        );
    }
}
