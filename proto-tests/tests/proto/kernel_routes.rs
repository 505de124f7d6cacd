//! The kernel feed against the real kernel: after any change, our view equals a fresh dump.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proto_tests::*;
use savnet_feeds::kernel::{Change, Watcher};
use savnet_lab::Namespace;
use savnet_rules::*;

/// What a watcher has reported.
#[derive(Debug, Default, Clone, PartialEq)]
struct Known {
    links: BTreeMap<InterfaceName, Link>,
    facts: BTreeSet<Fact>,
}

struct Follower {
    namespace: Namespace,
    watcher: Watcher,
    known: Known,
}

impl Follower {
    /// `e*` are edge interfaces, and `x` is an external one.
    fn of(namespace: &Namespace) -> Self {
        let mut policy = Policy::new(savnet_codec::Asn(1), 1.into());
        let external = Role::External(External::new(Relation::Peer, Method::Savnet));
        let roles = [("e*", Role::Edge(Homing::Single(None))), ("x", external)];
        policy
            .interfaces
            .extend(roles.map(|(name, role)| InterfacePolicy::new(name.parse().unwrap(), role)));
        let watcher = namespace.enter(|| Watcher::open(policy)).unwrap();
        let mut follower = Self { namespace: namespace.clone(), watcher, known: Known::default() };
        follower.poll();
        follower
    }

    /// Links e1, e2, x and u (which is not watched), numbered 10.n.0.1/24 and 2001:db8:n::1/64.
    fn new() -> Self {
        let namespace = Namespace::new().unwrap();
        ip_batch(&namespace, LINKS.iter().zip(1..).flat_map(|(name, n)| link_commands(name, n)));
        Self::of(&namespace)
    }

    fn poll(&mut self) -> usize {
        let changes = self
            .namespace
            .enter(|| std::io::Result::Ok(self.watcher.poll(Duration::ZERO)))
            .unwrap();
        for change in &changes {
            match change.clone() {
                Change::Link(name, Some(link)) => _ = self.known.links.insert(name, link),
                Change::Link(name, None) => assert!(self.known.links.remove(&name).is_some()),
                Change::Fact(fact, true) => assert!(self.known.facts.insert(fact)),
                Change::Fact(fact, false) => assert!(self.known.facts.remove(&fact)),
            }
        }
        changes.len()
    }

    /// Runs `ip` commands, separated by semicolons, and waits for our view to equal a fresh dump.
    #[track_caller]
    fn after(&mut self, commands: &str) -> &mut Self {
        eprintln!("{commands}");
        ip_batch(&self.namespace, commands.split(';').map(String::from));
        let none: [Fact; 0] = [];
        eventually((none.to_vec(), true), || {
            self.poll();
            let fresh = Self::of(&self.namespace).known;
            (
                fresh.facts.symmetric_difference(&self.known.facts).copied().collect::<Vec<_>>(),
                fresh.links == self.known.links,
            )
        });
        self
    }

    /// Asserts that a prefix is tied to exactly these interfaces.
    #[track_caller]
    fn expect(&mut self, prefix: &str, interfaces: &[&str]) -> &mut Self {
        let tied = self.known.facts.iter().filter(|fact| fact.prefix.to_string() == prefix);
        assert_eq!(
            tied.map(|fact| fact.interface.as_str()).collect::<BTreeSet<_>>(),
            interfaces.iter().copied().collect()
        );
        self
    }
}

const LINKS: [&str; 4] = ["e1", "e2", "x", "u"];

fn link_commands(name: &str, n: usize) -> [String; 5] {
    [
        format!("link add {name} type veth peer name p{n}"),
        format!("link set p{n} up"),
        format!("link set {name} up"),
        format!("address add 10.{n}.0.1/24 dev {name}"),
        format!("address add 2001:db8:{n}::1/64 dev {name} nodad"),
    ]
}

const V4: &str = "172.16.0.0/24";
const V6: &str = "3fff::/48";

#[test]
fn routes_that_the_kernel_removes_in_silence_go_from_our_view() {
    isolated(|| {
        let plain = "route add 172.16.0.0/24 via 10.1.0.2";
        for (add, remove) in [
            (plain, "link set e1 down"),
            (plain, "address del 10.1.0.1/24 dev e1"),
            (plain, "link del e1"),
            ("route add 172.16.0.0/24 via 10.1.0.2 src 10.4.0.1", "address del 10.4.0.1/24 dev u"),
            ("route add 172.16.0.0/24 nexthop via 10.1.0.2 nexthop via 10.4.0.2", "link del u"),
            (
                "nexthop add id 1 via 10.1.0.2 dev e1; route add 172.16.0.0/24 nhid 1",
                "nexthop del id 1",
            ),
            (
                "nexthop add id 1 via 10.1.0.2 dev e1; route add 172.16.0.0/24 nhid 1",
                "link set p1 down",
            ),
        ] {
            Follower::new().after("").after(add).expect(V4, &["e1"]).after(remove).expect(V4, &[]);
        }
    });
}

#[test]
fn nexthop_groups_give_the_same_lists_as_plain_routes() {
    isolated(|| {
        for compat in [0, 1] {
            let mut follower = Follower::new();
            sh(
                Some(&follower.namespace),
                &format!("echo {compat} > /proc/sys/net/ipv4/nexthop_compat_mode"),
            );
            follower.after("").after(
                "nexthop add id 1 via 10.1.0.2 dev e1; nexthop add id 2 via 10.2.0.2 dev e2",
            );
            follower.after("nexthop add id 4 via 10.4.0.2 dev u; nexthop add id 9 group 4; route add 172.16.0.0/24 nhid 9").expect(V4, &[]);
            follower.after("nexthop replace id 9 group 1/2/4").expect(V4, &["e1", "e2"]);
            follower.after("nexthop del id 1").expect(V4, &["e2"]);
            follower.after("nexthop replace id 2 via 10.1.0.3 dev e1").expect(V4, &["e1"]);
        }
    });
}

#[test]
fn multipath_and_metrics_are_followed_hop_by_hop() {
    isolated(|| {
        let mut follower = Follower::new();
        follower
            .after(
                "route add 3fff::/48 via 2001:db8:1::2; route append 3fff::/48 via 2001:db8:2::2",
            )
            .expect(V6, &["e1", "e2"]);
        follower.after("route del 3fff::/48 via 2001:db8:1::2").expect(V6, &["e2"]);
        follower
            .after("route replace 3fff::/48 nexthop via 2001:db8:1::2 nexthop via 2001:db8:4::2")
            .expect(V6, &["e1"]);
        follower.after("route add 3fff::/48 via 2001:db8:2::2 metric 5").expect(V6, &["e1", "e2"]);
        follower.after("route replace blackhole 3fff::/48 metric 5").expect(V6, &["e1"]);
        follower
            .after("route add 172.16.0.0/24 via 10.4.0.2; route append 172.16.0.0/24 via 10.1.0.2")
            .expect(V4, &["e1"]);
        follower.after("route replace 172.16.0.0/24 via 10.2.0.2").expect(V4, &["e1", "e2"]);
    });
}

#[test]
fn the_far_end_of_every_kind_of_link_is_known() {
    isolated(|| {
        for interface in ["e1", "x"] {
            let mut follower = Follower::new();
            for (command, prefix) in [
                ("address add 172.16.0.0/31 dev DEV", "172.16.0.0/31"),
                ("address add 3fff::a/127 dev DEV nodad", "3fff::a/127"),
                ("address add 172.17.0.1 peer 172.18.0.1 dev DEV", "172.18.0.1/32"),
                ("route add 172.19.0.1 dev DEV", "172.19.0.1/32"),
                ("route add default via 172.20.0.1 dev DEV onlink", "172.20.0.1/32"),
            ] {
                follower.after(&command.replace("DEV", interface)).expect(prefix, &[interface]);
            }
        }
    });
}

#[test]
fn policy_follows_the_name() {
    isolated(|| {
        let mut follower = Follower::new();
        follower.after("route add 172.16.0.0/24 via 10.4.0.2").expect(V4, &[]);
        follower.after("link set u down; link set u name e9; link set e9 up; route add 172.16.0.0/24 via 10.4.0.2").expect(V4, &["e9"]);
        follower.after("link del e9").expect(V4, &[]);
        follower
            .after(&link_commands("e9", 9).join(";"))
            .expect("10.9.0.0/24", &["e9"])
            .expect("10.1.0.0/24", &["e1"]);
    });
}

#[test]
fn random_changes_leave_our_view_equal_to_a_fresh_dump() {
    isolated(|| {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut follower = Follower::new();
        let mut command = || {
            let n = rng.usize(1..=4);
            let other = rng.usize(1..=4);
            let id = rng.u8(1..4);
            let name = LINKS[n - 1];
            let v4 = rng.bool();
            let via = |n, host| {
                if v4 {
                    format!("via 10.{n}.0.{host}")
                } else {
                    format!("via 2001:db8:{n}::{host}")
                }
            };
            let verb = rng
                .choice(["add", "append", "prepend", "replace", "replace", "del", "del"])
                .unwrap();
            let route =
                format!("route {verb} {} metric {}", if v4 { V4 } else { V6 }, rng.u8(1..3));
            let (id, group) = if v4 { (id, 9) } else { (10 + id, 19) };
            match rng.u8(..24) {
                0 => format!("link set {name} down"),
                1 => format!("link del {name}"),
                2 => format!("address flush dev {name}"),
                3..=7 => link_commands(name, n).join(";"),
                8..=9 => format!("nexthop replace id {id} {} dev {name}", via(n, 4)),
                10 => format!("nexthop del id {id}"),
                11 => format!("nexthop replace id {group} group {id}/{}", group - 8),
                12..=14 => format!("{route} nhid {}", rng.choice([id, group]).unwrap()),
                15..=16 => format!("{route} nexthop {} nexthop {}", via(n, 2), via(other, 3)),
                17 => route,
                _ => format!("{route} {}", via(n, 2)),
            }
        };
        let mut busy = 0;
        for _ in 0..400 {
            follower.after(&command());
            let mut facts = follower.known.facts.iter();
            if facts.any(|fact| [V4, V6].contains(&&*fact.prefix.to_string())) {
                busy += 1;
            }
        }
        assert!(busy > 200, "the routes under test existed after only {busy} steps");
    });
}

fn many_routes(verb: &'static str, via: &'static str, count: u32) -> impl Iterator<Item = String> {
    (0..count).map(move |n| {
        format!("route {verb} 100.{}.{}.{} via {via}", n >> 16, n >> 8 & 255, n & 255)
    })
}

#[test]
fn an_overrun_is_mended_by_a_dump() {
    isolated(|| {
        let mut follower = Follower::new();
        ip_batch(&follower.namespace, many_routes("add", "10.4.0.2", 40_000));
        follower.after("route add 172.16.0.0/24 via 10.1.0.2").expect(V4, &["e1"]);
        assert!(follower.watcher.health().overruns > 0);
    });
}

#[test]
fn churn_on_other_interfaces_causes_no_dump_and_no_change() {
    isolated(|| {
        let mut follower = Follower::new();
        eventually(true, || follower.after("").known.links.values().all(|link| link.up));
        let before = follower.watcher.health().dumps;
        follower
            .after("link add t0 up type veth peer name t1; link set t1 up")
            .after("link del t0");
        for (verb, via) in
            [("add", "10.4.0.2"), ("replace", "10.3.0.2"), ("del", "10.3.0.2")].repeat(10)
        {
            ip_batch(&follower.namespace, many_routes(verb, via, 200));
            assert_eq!(follower.poll(), 0);
        }
        assert_eq!(
            follower.after("route add 172.16.0.0/24 via 10.1.0.2").watcher.health().dumps,
            before
        );
    });
}

#[test]
fn a_filtered_link_that_falls_or_goes_and_a_nexthop_that_moves_cause_no_dump() {
    isolated(|| {
        let mut follower = Follower::new();
        sh(Some(&follower.namespace), "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode");
        let before = follower.after("").watcher.health().dumps;
        follower.after("nexthop add id 1 via 10.1.0.2 dev e1; route add 172.16.0.0/24 nhid 1");
        follower
            .after("route add 172.17.0.0/24 via 10.1.0.2; route add 3fff::/48 via 2001:db8:2::2");
        follower.after("nexthop replace id 1 via 10.2.0.2 dev e2").expect(V4, &["e2"]);
        follower.after("link set e1 down").expect("172.17.0.0/24", &[]);
        follower.after("link del e2").expect(V4, &[]).expect(V6, &[]);
        // A dump that had been asked for would come within this wait.
        for _ in 0..3 {
            follower.watcher.poll(Duration::from_millis(100));
        }
        assert_eq!(follower.watcher.health().dumps, before);
    });
}

#[test]
fn new_routes_are_reported_before_a_dump_ends() {
    isolated(|| {
        let mut follower = Follower::new();
        sh(Some(&follower.namespace), "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode");
        follower.after("nexthop add id 1 via 10.4.0.2 dev u; route add 172.16.0.0/24 nhid 1");
        let before = follower.after("").watcher.health().dumps;
        // The view has no route of this nexthop object, so moving the object causes a dump.
        ip_batch(&follower.namespace, ["nexthop replace id 1 via 10.1.0.2 dev e1".into()]);
        follower.poll();
        follower.expect(V4, &["e1"]);
        // Each call has a change to report, and so takes the dump only one step further.
        let mut reported_meanwhile = 0;
        for number in 0..60_000_u32 {
            let prefix = format!("100.0.{}.{}/32", number >> 8, number & 255);
            ip_batch(&follower.namespace, [format!("route add {prefix} via 10.2.0.2")]);
            follower.poll();
            follower.expect(&prefix, &["e2"]);
            if follower.watcher.health().dumps > before {
                break;
            }
            reported_meanwhile += 1;
        }
        assert!(reported_meanwhile >= 3, "{reported_meanwhile}");
        follower.after("");
    });
}

#[test]
fn an_ipv6_route_between_the_hops_of_a_multipath_route_is_found() {
    isolated(|| {
        let namespace = Follower::new().namespace;
        let hops = ["via 2001:db8:4::2", "dev e1", "via 2001:db8:4::3"];
        ip_batch(&namespace, hops.map(|hop| format!("route append {V6} {hop}")));
        Follower::of(&namespace)
            .expect(V6, &["e1"])
            .after("route del 3fff::/48 nexthop via 2001:db8:4::2 nexthop via 2001:db8:4::3")
            .expect(V6, &["e1"]);
    });
}

#[test]
fn an_ipv6_dump_under_deletions_skips_no_route() {
    isolated(|| {
        let namespace = Follower::new().namespace;
        let routes = |verb, block, via| {
            (0..3000).map(move |n| format!("route {verb} {block}:{n:x}::/48 via 2001:db8:{via}::2"))
        };
        ip_batch(&namespace, routes("add", "3fff:1", 1).chain(routes("add", "2002:1", 4)));
        std::thread::scope(|scope| {
            let churn = scope.spawn(|| ip_batch(&namespace, routes("del", "2002:1", 4)));
            loop {
                let mut follower = Follower::of(&namespace);
                eventually(true, || follower.poll() == 0 && follower.watcher.health().whole);
                assert_eq!(
                    follower
                        .known
                        .facts
                        .iter()
                        .filter(|fact| fact.prefix.prefix_len() == 48)
                        .count(),
                    3000
                );
                if churn.is_finished() {
                    break;
                }
            }
        });
    });
}
