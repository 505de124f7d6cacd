//! Random changes to the inputs, against a model that looks at one address at a time.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use crate::*;

const INTERFACES: [&str; 4] = ["m1", "m2", "s", "up"];
const DELAY: usize = 3;

fn address(n: u8) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, n).into()
}

fn prefix(rng: &mut fastrand::Rng) -> IpNet {
    IpNet::new(address(rng.u8(..64)), rng.u8(27..=32)).unwrap().trunc()
}

struct Model {
    policy: Policy,
    facts: Vec<Fact>,
    spas: Vec<LearnedSpa>,
}

impl Model {
    fn permits(&self, index: usize, address: IpAddr) -> bool {
        let any = |prefixes: &[IpNet]| prefixes.iter().any(|prefix| prefix.contains(&address));
        let facts = || self.facts.iter().filter(|fact| fact.prefix.contains(&address));
        let spas = || {
            self.spas
                .iter()
                .map(|learned| learned.spa)
                .filter(|spa| spa.key.prefix.contains(&address))
        };
        let own = || facts().filter(|fact| fact.interface == name(INTERFACES[index]));
        let announced = |on: &[&str]| {
            facts().any(|fact| {
                fact.kind != FactKind::PolicyRoute && on.contains(&fact.interface.as_str())
            })
        };
        let shared = any(&self.policy.interfaces[2].sources.shared_prefixes);
        let listed = match INTERFACES[index] {
            "s" => own().count() > 0 || shared,
            "up" => {
                let claimed = announced(&["m1", "m2", "s"]) || spas().any(|spa| spa.source_only);
                !claimed || shared || spas().any(|spa| !spa.source_only)
            }
            _ => {
                own().count() > 0
                    || announced(&["m1", "m2"])
                    || spas().any(|spa| spa.miig.tag() == 7)
            }
        };
        let entry = &self.policy.interfaces[index];
        (listed && !any(&entry.block))
            || any(&entry.permit)
            || own().any(|fact| fact.kind == FactKind::Connected)
    }
}

/// Adds `item`, or removes some item if `item` is there already or at random. Returns the item that
/// came or went, and whether it came.
fn toggle<T: Copy + PartialEq>(items: &mut Vec<T>, item: T, rng: &mut fastrand::Rng) -> (T, bool) {
    if items.contains(&item) || rng.usize(..12) < items.len() {
        return (items.swap_remove(rng.usize(..items.len())), false);
    }
    items.push(item);
    (item, true)
}

#[test]
fn the_data_plane_permits_what_the_model_permitted_at_any_time_in_the_delay() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut policy =
            policy(INTERFACES.into_iter().zip([multi(7), multi(7), single(), border()]));
        for entry in &mut policy.interfaces {
            entry.permit = vec![prefix(&mut rng)];
            entry.block = vec![prefix(&mut rng)];
        }
        policy.interfaces[2].sources.shared_prefixes = vec![prefix(&mut rng)];
        let mut rules = Rules::new(policy.clone());
        let mut model = Model { policy, facts: Vec::new(), spas: Vec::new() };

        let start = Instant::now();
        let mut config = SafetyConfig::default();
        config.tighten_delay = Duration::from_secs(DELAY as u64);
        let mut safety = Safety::new(config, Filters::new(), start);
        let mut installed = Filters::new();
        let mut recent = VecDeque::new();
        for second in 0..150 {
            for _ in 0..rng.usize(..4) {
                let kind = rng
                    .choice([FactKind::Connected, FactKind::Route, FactKind::PolicyRoute])
                    .unwrap();
                let fact = Fact {
                    interface: name(rng.choice(INTERFACES).unwrap()),
                    prefix: prefix(&mut rng),
                    kind,
                };
                let (fact, present) = toggle(&mut model.facts, fact, &mut rng);
                rules.handle_fact(fact, present);
                let spa = learned(&prefix(&mut rng).to_string(), rng.u32(7..=8), rng.u8(..4) > 0);
                let (spa, held) = toggle(&mut model.spas, spa, &mut rng);
                rules.handle_spa(spa, held);
            }
            safety.step(&mut rules, safety::complete_inputs(), start + Duration::from_secs(second));
            install(&mut safety, &mut installed);

            let cases = || (0..4).flat_map(|index| (0..64).map(move |n| (index, address(n))));
            let verdicts = |filters: &Filters| -> Vec<bool> {
                cases()
                    .map(|(index, address)| {
                        filters[&name(INTERFACES[index])].permitted.contains(address)
                    })
                    .collect()
            };
            let now: Vec<_> =
                cases().map(|(index, address)| model.permits(index, address)).collect();
            assert_eq!(verdicts(&rules.filters()), now, "seed {seed}, second {second}");
            recent.push_front(now);
            recent.truncate(DELAY + 1);
            if recent.len() > DELAY {
                let lately: Vec<_> = (0..cases().count())
                    .map(|case| recent.iter().any(|verdicts| verdicts[case]))
                    .collect();
                assert_eq!(verdicts(&installed), lately, "seed {seed}, second {second}");
            }
        }
    }
}
