//! Who legitimately sends what, and where it comes in. Nothing here knows how savnet finds out.

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::Tag;
use savnet_rules::InterfaceName;

use crate::Node;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// The AS's own address space, from which it numbers links and most customers.
pub(crate) fn aggregates() -> [IpNet; 2] {
    [net("10.0.0.0/12"), net("2001:db8::/32")]
}

/// The aggregates, and the space of the customers who bring their own.
pub(crate) fn own_space() -> [IpNet; 4] {
    let [ipv4, ipv6] = aggregates();
    [ipv4, ipv6, net("172.16.0.0/12"), net("3fff::/24")]
}

fn unused_space() -> [IpNet; 2] {
    [net("10.15.0.0/24"), net("2001:db8:ffff::/48")]
}

fn foreign_space() -> [IpNet; 2] {
    [net("203.0.113.0/24"), net("2400::/48")]
}

/// One filtered interface of one router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Port {
    pub(crate) router: Node,
    pub(crate) name: InterfaceName,
}

/// How a customer's links are configured to belong together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Group {
    Alone,
    /// The customer's links have `homing = "single"` and one tag.
    Tagged(Tag),
    MultiHomed(Tag),
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) port: Port,
    subnets: Vec<IpNet>,
}

#[derive(Debug)]
pub(crate) struct Prefix {
    pub(crate) net: IpNet,
    /// For each link, whether a route to the prefix leads out of that link.
    pub(crate) routed: Vec<bool>,
    /// Other ASes send from the prefix too. The operator says so on the customer's first link.
    pub(crate) anycast: bool,
    /// The customer owns the prefix, and uses it through another AS while we have no route to it.
    portable: bool,
}

#[derive(Debug)]
pub(crate) struct Customer {
    pub(crate) group: Group,
    pub(crate) links: Vec<Link>,
    pub(crate) prefixes: Vec<Prefix>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// The customer may send from any of its prefixes over any of its links.
    Customer,
    Anycast,
    /// A portable prefix is in use elsewhere.
    MovedAway,
    Foreign,
}

/// Packets from `prefix` legitimately come in at `port`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Source {
    pub(crate) port: Port,
    pub(crate) prefix: IpNet,
    pub(crate) reason: Reason,
    /// The router whose routes or configuration show the source.
    pub(crate) origin: Node,
}

/// Whether a settled router lets packets from `prefix` in at `port`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Verdict {
    pub(crate) port: Port,
    pub(crate) prefix: IpNet,
    pub(crate) passes: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Truth {
    pub(crate) customers: Vec<Customer>,
    pub(crate) borders: Vec<Port>,
    /// The router that has the aggregates under `[local]`.
    pub(crate) aggregator: Option<Node>,
}

impl Prefix {
    fn is_in_use(&self) -> bool {
        self.anycast || self.routed.contains(&true)
    }
}

impl Customer {
    /// A customer with one link, and a route for each prefix.
    pub(crate) fn plain(router: Node, prefixes: impl Iterator<Item = IpNet>) -> Self {
        let port = Port { router, name: "edge".parse().unwrap() };
        let prefix = |net| Prefix { net, routed: vec![true], anycast: false, portable: false };
        let links = vec![Link { port, subnets: Vec::new() }];
        Self { group: Group::Alone, links, prefixes: prefixes.map(prefix).collect() }
    }

    fn random(number: usize, group: Group, routers: Vec<Node>, rng: &mut Rng) -> Self {
        let link = |(index, router)| Link {
            port: Port { router, name: format!("c{number}-{index}").parse().unwrap() },
            subnets: vec![
                net(&format!("10.{number}.{}.0/24", 200 + index)),
                net(&format!("2001:db8:{number}:{}::/64", 200 + index)),
            ],
        };
        let links: Vec<_> = routers.into_iter().enumerate().map(link).collect();

        let mut prefixes = Vec::new();
        for index in 0..2 {
            let portable = group == Group::Alone && index == 0;
            let nets = if portable {
                [format!("172.16.{number}.0/24"), format!("3fff:0:{number}::/48")]
            } else {
                [format!("10.{number}.{index}.0/24"), format!("2001:db8:{number}:{index}::/64")]
            };
            for text in nets {
                let routed = links.iter().map(|_| rng.bool()).collect();
                let anycast = group == Group::Alone && rng.u8(..3) == 0;
                prefixes.push(Prefix { net: net(&text), routed, anycast, portable });
            }
        }
        Self { group, links, prefixes }
    }

    fn ports(&self) -> impl Iterator<Item = Port> {
        self.links.iter().map(|link| link.port)
    }

    /// What the customer sends from, and the subnets of all its links.
    fn space(&self) -> impl Iterator<Item = IpNet> {
        let in_use =
            self.prefixes.iter().filter(|prefix| prefix.is_in_use()).map(|prefix| prefix.net);
        in_use.chain(self.links.iter().flat_map(|link| link.subnets.clone()))
    }
}

impl Truth {
    /// `routers` are those that may have interfaces, and must be at least three.
    pub(crate) fn random(routers: &[Node], rng: &mut Rng) -> Self {
        let pick = |count, rng: &mut Rng| {
            let mut picked = rng.choose_multiple(routers.iter().copied(), count);
            rng.shuffle(&mut picked);
            picked
        };
        let mut truth = Self::default();
        for number in 1..=rng.usize(3..=5) {
            let tag = Tag::new(number as u32).unwrap();
            // Every network has a multi-homed customer and a single-homed one.
            let kind = if number <= 2 { number } else { rng.usize(1..=5) };
            let (group, routers) = match kind {
                1 => (Group::MultiHomed(tag), pick(2, rng)),
                2 => (Group::Alone, pick(1, rng)),
                3 => (Group::MultiHomed(tag), pick(3, rng)),
                4 => (Group::MultiHomed(tag), pick(1, rng).repeat(2)),
                _ => (Group::Tagged(tag), pick(2, rng)),
            };
            truth.customers.push(Customer::random(number, group, routers, rng));
        }

        let border = |router| Port { router, name: "up".parse().unwrap() };
        truth.borders = pick(rng.usize(1..=2), rng).into_iter().map(border).collect();
        truth.aggregator = pick(1, rng).pop();
        truth
    }

    /// A router's routing table, as far as it leads to customers.
    pub(crate) fn routes(&self, router: Node) -> Vec<(InterfaceName, IpNet)> {
        let mut routes = Vec::new();
        for customer in &self.customers {
            for (index, Link { port, subnets }) in customer.links.iter().enumerate() {
                if port.router == router {
                    let routed = customer.prefixes.iter().filter(|prefix| prefix.routed[index]);
                    let all = routed.map(|prefix| prefix.net).chain(subnets.iter().copied());
                    routes.extend(all.map(|prefix| (port.name, prefix)));
                }
            }
        }
        routes
    }

    pub(crate) fn sources(&self) -> Vec<Source> {
        let mut sources = Vec::new();
        let mut add = |ports: &[Port], prefix, reason, origin| {
            sources.extend(ports.iter().map(|&port| Source { port, prefix, reason, origin }));
        };
        for customer in &self.customers {
            let ports: Vec<_> = customer.ports().collect();
            for prefix in &customer.prefixes {
                for (index, port) in ports.iter().enumerate() {
                    if prefix.routed[index] || (prefix.anycast && index == 0) {
                        add(&ports, prefix.net, Reason::Customer, port.router);
                    }
                }
                if prefix.anycast {
                    add(&self.borders, prefix.net, Reason::Anycast, ports[0].router);
                } else if prefix.portable && !prefix.is_in_use() {
                    add(&self.borders, prefix.net, Reason::MovedAway, ports[0].router);
                }
            }
            for Link { port, subnets } in &customer.links {
                for &subnet in subnets {
                    add(&[*port], subnet, Reason::Customer, port.router);
                }
            }
        }
        for &port in &self.borders {
            for prefix in foreign_space() {
                add(&[port], prefix, Reason::Foreign, port.router);
            }
        }
        sources
    }

    /// The verdict for every port and every prefix of the address plan.
    pub(crate) fn verdicts(&self) -> Vec<Verdict> {
        let mut plan = [unused_space(), foreign_space()].concat();
        for customer in &self.customers {
            plan.extend(customer.prefixes.iter().map(|prefix| prefix.net));
            plan.extend(customer.links.iter().flat_map(|link| link.subnets.clone()));
        }

        let mut verdicts = Vec::new();
        let sources = self.sources();
        for &prefix in &plan {
            for customer in &self.customers {
                let passes = customer.space().any(|own| own == prefix);
                verdicts.extend(customer.ports().map(|port| Verdict { port, prefix, passes }));
            }
            for &port in &self.borders {
                let passes =
                    sources.iter().any(|source| source.port == port && source.prefix == prefix);
                verdicts.push(Verdict { port, prefix, passes });
            }
        }
        verdicts
    }

    pub(crate) fn originates(&self, router: Node) -> bool {
        self.aggregator == Some(router)
            || self.customers.iter().flat_map(Customer::ports).any(|port| port.router == router)
    }

    /// The ports whose lists another router could add a source to.
    pub(crate) fn dependent_ports(&self) -> impl Iterator<Item = Port> {
        let grouped = self.customers.iter().filter(|customer| customer.group != Group::Alone);
        grouped.flat_map(Customer::ports).chain(self.borders.iter().copied())
    }

    /// Whether a port is one of exactly two links of a multi-homed customer.
    pub(crate) fn has_one_partner(&self, port: Port) -> bool {
        self.customers.iter().any(|customer| {
            matches!(customer.group, Group::MultiHomed(_))
                && customer.links.len() == 2
                && customer.ports().any(|other| other == port)
        })
    }
}
