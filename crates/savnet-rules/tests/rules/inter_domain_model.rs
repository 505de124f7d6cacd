//! A model of the inter-domain methods that follows their texts, one address at a time.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use crate::*;

pub(crate) const LOCAL: u32 = 9;
const PROVIDERS: [u32; 2] = [1, 2];
pub(crate) const CUSTOMERS: [u32; 2] = [3, 4];
pub(crate) const PEER: u32 = 5;
pub(crate) const TIER1: [u32; 2] = [6, 7];

#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(crate) from: u32,
    pub(crate) prefix: IpNet,
    pub(crate) path: Vec<u32>,
    /// An AS_SET follows the path.
    pub(crate) cut: bool,
    pub(crate) only_to_customer: Option<u32>,
}

impl Route {
    pub(crate) fn path(&self) -> Path {
        let asns = self.path.iter().flat_map(|&asn| [Asn(asn); 2]).collect();
        let kind = if self.cut { SegmentKind::Set } else { SegmentKind::ConfedSequence };
        let mut attributes = Attributes::default();
        attributes.as_path = AsPath(vec![
            Segment { kind: SegmentKind::Sequence, asns },
            Segment { kind, asns: vec![Asn(13)] },
        ]);
        let otc = |asn: u32| OpaqueAttribute { code: 35, value: asn.to_be_bytes().into() };
        attributes.opaque.extend(self.only_to_customer.map(otc));
        Path::from(&attributes)
    }

    fn origin(&self) -> Option<u32> {
        if self.cut { None } else { self.path.last().copied() }
    }
}

#[derive(Debug, Default)]
pub(crate) struct World {
    pub(crate) routes: Vec<Route>,
    /// A prefix, an AS, and for a ROA its maximum length.
    pub(crate) records: Vec<(IpNet, u32, Option<u8>)>,
    pub(crate) aspas: Vec<(u32, Vec<u32>)>,
    pub(crate) settings: BiconeSettings,
}

pub(crate) fn address(n: u8) -> IpAddr {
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
    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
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
        world.settings.roas = rng.u8(..4) > 0;
        world.settings.guards = rng.bool();
        world
    }

    pub(crate) fn policy(&self, method: Method) -> Policy {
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
        policy.asn = Asn(LOCAL);
        policy.bicone = self.settings.clone();
        policy.bicone.providers = vec![Asn(2)];
        policy
    }

    pub(crate) fn evidence(&self) -> Evidence {
        let mut routes = Routes::default();
        // As from a reflector of ours, with ADD-PATH and prepends.
        let rib = routes.add_rib(Asn(LOCAL));
        for (route, path_id) in self.routes.iter().zip(0..) {
            routes.announce(rib, &route.path(), [UnicastRoute { prefix: route.prefix, path_id }]);
        }
        let mut evidence = Evidence::default();
        evidence.routes = vec![routes];
        evidence.rpki = Arc::new(self.rpki());
        evidence
    }

    pub(crate) fn rpki(&self) -> Rpki {
        let record = |&(prefix, asn, max): &(IpNet, u32, Option<u8>)| match max {
            Some(max) => Authorization::roa(prefix, max, Asn(asn)).unwrap(),
            None => Authorization::toa(prefix, Asn(asn)),
        };
        let aspas = self.aspas.iter().map(|(customer, providers)| {
            (Asn(*customer), providers.iter().copied().map(Asn).collect())
        });
        Rpki::new(self.records.iter().map(record).collect(), aspas)
    }

    pub(crate) fn permits(&self, method: Method, neighbor: u32, source: IpAddr) -> bool {
        match method {
            Method::Bicone => self.bicone_permits(neighbor, source),
            Method::BarSav => self.bar_sav_permits(neighbor, source),
            _ => self.efp_urpf_permits(method, neighbor, source),
        }
    }

    pub(crate) fn routes(&self) -> impl Iterator<Item = &Route> + Clone {
        self.routes
            .iter()
            .filter(|route| route.prefix.prefix_len() > 0 && !route.path.contains(&LOCAL))
    }

    fn names(&self, customer: u32, provider: u32) -> bool {
        provider != 0
            && self
                .aspas
                .iter()
                .any(|(asn, providers)| *asn == customer && providers.contains(&provider))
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
    pub(crate) fn provider_cone(&self) -> BTreeSet<u32> {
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
        let exempt = theirs.clone().any(|route| route.prefix.contains(&address))
            || self.authorizes(&behind, address)
            || foreign.any(|route| {
                route.prefix.contains(&address)
                    && inside.iter().any(|(p, ..)| p.contains(&route.prefix))
            });
        !blocked || (self.settings.guards && exempt)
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
            only_climbs && route.only_to_customer.is_some_and(|asn| path[1..].contains(&asn));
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

    fn efp_urpf_permits(&self, method: Method, neighbor: u32, address: IpAddr) -> bool {
        let algorithm_b = method == Method::EfpUrpfB;
        let customers =
            self.routes().filter(|route| route.from == neighbor || CUSTOMERS.contains(&route.from));
        let received = customers.clone().filter(|route| algorithm_b || route.from == neighbor);
        received.clone().any(|route| route.prefix.contains(&address))
            || customers.filter_map(Route::origin).any(|origin| {
                let mut prefixes = self
                    .routes()
                    .filter(|route| route.origin() == Some(origin))
                    .map(|route| route.prefix);
                prefixes.clone().any(|prefix| received.clone().any(|route| route.prefix == prefix))
                    && prefixes.any(|prefix| prefix.contains(&address))
            })
    }
}
