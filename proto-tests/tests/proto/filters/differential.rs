//! Seeded routes, rules and packets, through each data plane, a plain model and `rp_filter`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use ipnet::IpNet;
use savnet_feeds::kernel::Watcher;

use super::*;

/// The router's links, by the number of their subnets. Packets come in on the first.
const LINKS: [(&str, &str, &str); 3] = [
    ("in", "192.0.2.2", "2001:db8:a::2"),
    ("out", "198.51.100.2", "2001:db8:b::2"),
    ("side", "203.0.113.2", "2001:db8:c::2"),
];
const MAIN: u32 = 254;
const OTHER_TABLE: u32 = 100;

/// `far` has a second address, and packets to that one get a mark. The first rules keep the way to
/// `far` and the link's own subnet out of the other table.
const GROUNDWORK: &str = "
    ip link add side up type veth peer name side-end
    ip link set side-end up
    ip address add 203.0.113.1/24 dev side; ip address add 2001:db8:c::1/64 dev side nodad
    ip neighbor add 198.51.100.3 lladdr 02:00:00:00:00:04 dev out
    ip neighbor add 2001:db8:b::3 lladdr 02:00:00:00:00:04 dev out
    ip rule add priority 1 to 198.51.100.0/24 lookup main; ip rule add priority 1 to 192.0.2.0/24 lookup main
    ip -6 rule add priority 1 to 2001:db8::/32 lookup main
    echo 1 > /proc/sys/net/ipv4/conf/all/src_valid_mark
    nft 'add table inet marks; add chain inet marks early { type filter hook prerouting priority mangle; }
        add rule inet marks early ip daddr 198.51.100.3 meta mark set 7
        add rule inet marks early ip6 daddr 2001:db8:b::3 meta mark set 7'";

#[derive(Debug, Clone)]
struct Route {
    table: u32,
    prefix: IpNet,
    /// Indexes into `LINKS`. None for a blackhole.
    links: Vec<usize>,
}

/// A rule that sends some lookups to the other table first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Selector {
    FromFar,
    Input(&'static str),
    Mark,
    Port,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Check {
    Edge,
    Loose,
    LooseIgnoringDefault,
    Strict,
}

#[derive(Debug)]
struct Layout {
    routes: Vec<Route>,
    /// By AFI.
    rules: [Option<Selector>; 2],
    check: Check,
    /// Whether `in` has a macvlan, whose address ends in 7.
    has_macvlan: bool,
}

#[derive(Debug, Clone)]
struct Packet {
    source: IpAddr,
    is_marked: bool,
    station: u8,
    /// The type of each priority tag.
    tags: Vec<u16>,
}

/// Four sources of a family, under prefixes of three lengths.
fn prefix(afi: Afi, number: u8, depth: u8) -> IpNet {
    let (text, len) = match afi {
        Afi::Ipv4 => (format!("10.0.{number}.9"), 22),
        Afi::Ipv6 => (format!("3fff:0:{number}::9"), 46),
    };
    IpNet::new(ip(&text), len + depth).unwrap()
}

impl Layout {
    fn random(rng: &mut Rng) -> Self {
        let mut routes: Vec<Route> = Vec::new();
        for afi in Afi::ALL.repeat(7) {
            let prefix = prefix(afi, rng.u8(..4), rng.u8(..3));
            let prefix =
                if rng.u8(..10) == 0 { IpNet::new(prefix.addr(), 0).unwrap() } else { prefix };
            let hops: [&[usize]; 8] = [&[0], &[0], &[0], &[1], &[2], &[], &[2, 0], &[1, 2]];
            let links = rng.choice(hops).unwrap().to_vec();
            let table = rng.choice([MAIN, OTHER_TABLE]).unwrap();
            routes.retain(|route| (route.table, route.prefix) != (table, prefix.trunc()));
            routes.push(Route { table, prefix: prefix.trunc(), links });
        }
        use Selector::*;
        let selectors = [FromFar, Input("in"), Input("out"), Mark, Port];
        let rules = Afi::ALL.map(|_| selectors.get(rng.usize(..7)).copied());
        use Check::*;
        let check = rng.choice([Edge, Loose, LooseIgnoringDefault, Strict, Strict]).unwrap();
        Self { routes, rules, check, has_macvlan: rng.u8(..5) == 0 }
    }

    fn build(&self) -> Bench {
        let bench = Bench::build();
        let mut script = String::from(GROUNDWORK);
        sh(
            Some(&bench.far),
            "ip address add 198.51.100.3/24 dev eth0; ip address add 2001:db8:b::3/64 dev eth0 nodad",
        );
        for Route { table, prefix, links } in &self.routes {
            let hop = |&link: &usize| {
                let (name, ipv4, ipv6) = LINKS[link];
                format!(
                    " nexthop via {} dev {name}",
                    if prefix.addr().is_ipv4() { ipv4 } else { ipv6 }
                )
            };
            let kind = if links.is_empty() { "blackhole" } else { "" };
            let hops = links.iter().map(hop);
            script +=
                &format!("\nip route add {kind} {prefix} table {table}{}", String::from_iter(hops));
        }
        // No packet uses these routes. They make the routes count as a full table.
        script += "\nip route add 128.0.0.0/1 dev out table 200; ip route add 2400::/12 dev out table 200";
        for (rule, (family, far)) in self.rules.iter().zip([(4, LINKS[1].1), (6, LINKS[1].2)]) {
            let selector = match rule {
                None => continue,
                Some(Selector::FromFar) => format!("from {far}"),
                Some(Selector::Input(link)) => format!("iif {link}"),
                Some(Selector::Mark) => "fwmark 7".into(),
                Some(Selector::Port) => format!("ipproto udp sport {}", Bench::PORT),
            };
            script +=
                &format!("\nip -{family} rule add priority 2 {selector} lookup {OTHER_TABLE}");
        }
        if self.has_macvlan {
            script += "\nip link add vrrp link in address 02:00:00:00:00:07 up type macvlan";
        }
        sh(Some(&bench.router), &script);
        bench
    }

    fn covering(&self, source: IpAddr) -> impl Iterator<Item = &Route> {
        self.routes.iter().filter(move |route| route.prefix.contains(&source))
    }

    /// The route of the packet's reply, which comes in on `out`.
    fn reply_route(&self, packet: &Packet, sees_mark: bool) -> Option<&Route> {
        let is_selected = match self.rules[Afi::of_address(packet.source) as usize] {
            None => false,
            Some(Selector::FromFar) => !packet.is_marked,
            Some(Selector::Input(link)) => link == "out",
            Some(Selector::Mark) => packet.is_marked && sees_mark,
            Some(Selector::Port) => true,
        };
        let best = |table| {
            let routes = self.covering(packet.source).filter(|route| route.table == table);
            routes.max_by_key(|route| route.prefix.prefix_len())
        };
        is_selected.then(|| best(OTHER_TABLE)).flatten().or(best(MAIN))
    }

    fn has_reverse_path(&self, packet: &Packet, urpf: Urpf, sees_mark: bool) -> bool {
        let links = self.reply_route(packet, sees_mark).map_or(&[][..], |route| &route.links);
        match urpf {
            Urpf::None => true,
            Urpf::Loose => !links.is_empty(),
            Urpf::Strict => links.contains(&0),
        }
    }

    fn is_listed(&self, source: IpAddr) -> bool {
        let mut routes = self.covering(source).filter(|route| route.prefix.prefix_len() > 0);
        match self.check {
            Check::Edge => routes.any(|route| route.links.contains(&0)),
            Check::LooseIgnoringDefault => routes.any(|route| !route.links.is_empty()),
            Check::Loose | Check::Strict => true,
        }
    }

    /// The verdict of a backend that enforces this much of the check, with the two leniencies that
    /// the manual states.
    fn passes(&self, packet: &Packet, backend: Backend, enforced: Urpf) -> bool {
        let lenient = match backend {
            Backend::Nftables => self.has_reverse_path(packet, enforced, false),
            _ => {
                let family =
                    |route: &&Route| route.prefix.addr().is_ipv4() && packet.source.is_ipv4();
                let mut own =
                    self.routes.iter().filter(family).filter(|route| route.links.contains(&0));
                own.any(|route| route.links.len() > 1)
                    && self.has_reverse_path(packet, Urpf::Loose, true)
                    && self.has_covering_route_back(packet)
            }
        };
        self.is_listed(packet.source) && (self.has_reverse_path(packet, enforced, true) || lenient)
    }

    /// Whether a route out of `in` covers the source, with no blackhole before it.
    fn has_covering_route_back(&self, packet: &Packet) -> bool {
        let routes =
            self.routes.iter().filter(|route| route.links.is_empty() || route.links.contains(&0));
        let without_others = Self { routes: routes.cloned().collect(), ..*self };
        without_others.has_reverse_path(packet, Urpf::Strict, true)
    }

    fn policy(&self) -> Policy {
        let method = if self.check == Check::Strict { Method::StrictUrpf } else { Method::Savnet };
        let mut external = External::new(Relation::Peer, method);
        external.loose_urpf = self.check != Check::Strict;
        external.urpf_ignore_default = self.check == Check::LooseIgnoringDefault;
        let role = match self.check {
            Check::Edge => Role::Edge(Homing::Single(None)),
            _ => Role::External(external),
        };
        let mut entry = InterfacePolicy::new("in".parse().unwrap(), role);
        entry.action = Action::Drop;
        let mut policy = Policy::new(savnet_codec::Asn(1), 1.into());
        policy.interfaces.push(entry);
        policy
    }

    fn packets(&self, rng: &mut Rng) -> Vec<Packet> {
        let sources =
            Afi::ALL.into_iter().flat_map(|afi| (0..5).map(move |n| prefix(afi, n, 0).addr()));
        let packet = |(source, is_marked)| Packet {
            source,
            is_marked,
            station: if self.has_macvlan && rng.bool() { 7 } else { 1 },
            tags: (0..rng.choice([0, 0, 1, 3]).unwrap())
                .map(|_| rng.choice([0x8100, 0x88A8]).unwrap())
                .collect(),
        };
        sources.flat_map(|source| [(source, false), (source, true)]).map(packet).collect()
    }
}

/// The filters that the daemon would install.
fn filters_of(bench: &Bench, policy: Policy) -> Filters {
    let mut rules = Rules::new(policy.clone());
    let mut watcher = bench.router.enter(|| Watcher::open(policy)).unwrap();
    while !watcher.health().whole {
        let changes = bench.router.enter(|| std::io::Result::Ok(watcher.poll(Duration::ZERO)));
        for change in changes.unwrap() {
            change.apply(&mut rules);
        }
    }
    rules.filters()
}

/// Which of the packets are forwarded. On one CPU they keep their order, so a last packet from the
/// link's own subnet shows that all are through.
fn forwarded(bench: &Bench, packets: &[Packet]) -> Vec<bool> {
    for (packet, number) in packets.iter().zip(0..) {
        let host = 2 + u8::from(packet.is_marked);
        let far = if packet.source.is_ipv4() {
            format!("198.51.100.{host}")
        } else {
            format!("2001:db8:b::{host}")
        };
        let to = SocketAddr::new(ip(&far), Bench::PORT);
        let frame = Injector::frame(packet.station, &udp(packet.source, to, number));
        bench.injector.send_frame(&Injector::with_priority_tags(&frame, &packet.tags));
    }
    let near = ip(LINKS[0].1);
    let last = packets.len() as u64;
    bench.injector.send(&udp(near, Bench::destination(near), last));
    let mut arrived = BTreeSet::new();
    eventually(true, || {
        arrived.extend(bench.receiver.drain());
        arrived.contains(&last)
    });
    (0..last).map(|number| arrived.contains(&number)).collect()
}

#[derive(Debug, Default)]
struct Totals {
    dropped_by_backends: usize,
    denied_by_model: usize,
}

fn compare(seed: u64, totals: &mut Totals) {
    let mut rng = Rng::with_seed(seed);
    let layout = Layout::random(&mut rng);
    let bench = layout.build();
    let packets = layout.packets(&mut rng);
    assert_eq!(forwarded(&bench, &packets), vec![true; packets.len()], "seed {seed}");
    let filters = filters_of(&bench, layout.policy());
    let settings = &filters[&name("in")].settings;

    // The model is held against the kernel's own check, which exists only for IPv4.
    let set_rp_filter = |mode| {
        sh(Some(&bench.router), &format!("echo {mode} > /proc/sys/net/ipv4/conf/in/rp_filter"))
    };
    for (mode, urpf) in [(1, Urpf::Strict), (2, Urpf::Loose)] {
        set_rp_filter(mode);
        for (packet, passed) in packets.iter().zip(forwarded(&bench, &packets)) {
            let is_checked = packet.source.is_ipv4() && packet.station == 1;
            let expected = !is_checked || layout.has_reverse_path(packet, urpf, true);
            assert_eq!(passed, expected, "seed {seed}, rp_filter {mode}: {packet:?} in {layout:?}");
        }
    }
    set_rp_filter(0);

    for backend in Backend::ALL {
        let mut dataplane = backend.open(&bench.router);
        dataplane.apply(&filters, &Touched::new()).unwrap();
        for (packet, passed) in packets.iter().zip(forwarded(&bench, &packets)) {
            let limit = dataplane.urpf_limit(settings, Afi::of_address(packet.source));
            let enforced = limit.map_or(settings.urpf, |limit| limit.enforced);
            let expected = layout.passes(packet, backend, enforced);
            assert_eq!(passed, expected, "seed {seed}, {backend:?}: {packet:?} in {layout:?}");
            let is_legitimate = layout.has_reverse_path(packet, settings.urpf, true);
            totals.denied_by_model +=
                usize::from(!is_legitimate || !layout.is_listed(packet.source));
            totals.dropped_by_backends += usize::from(!passed);
        }
        assert!(!dataplane.was_disturbed().unwrap(), "seed {seed}, {backend:?}");
        dataplane.flush().unwrap();
    }
}

#[test]
fn every_backend_gives_the_verdicts_of_a_model_that_agrees_with_rp_filter() {
    Backend::Tc.test(|| {
        stay_on_this_cpu();
        let seeds = std::env::var("SAVNET_SEEDS").map_or(24, |count| count.parse().unwrap());
        let mut totals = Totals::default();
        for seed in 0..seeds {
            compare(seed, &mut totals);
        }
        let Totals { dropped_by_backends: dropped, denied_by_model: denied } = totals;
        eprintln!("{dropped} dropped of {denied} that the model denies");
        assert!(dropped * 2 > denied, "the backends mostly just count: {dropped} of {denied}");
    });
}
