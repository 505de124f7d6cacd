//! One new route on Router 2, until Router 1 forwards a packet from it.

use std::cell::Cell;
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use proto_tests::{Backend, Bench, daemon, ip_batch, savnet, sh, udp};
use savnet_codec::Afi;
use savnet_lab::{Namespace, Router};

use crate::forwarding::Load;
use crate::install::nft_load;
use crate::measure::{header, in_turn, median, poll, row};
use crate::prefixes;

const CHANGES: usize = 21;
const BACKENDS: [Backend; 2] = [Backend::Nftables, Backend::Tc];

/// A bench's router is Router 1 and its far host is Router 2. Each has a link to one customer.
struct Pair {
    bench: Bench,
    _daemons: [Router; 2],
    changes: Cell<usize>,
}

impl Pair {
    /// Router 1 has `edges` edge interfaces. All but the first have a subnet and no more.
    fn new(backend: Backend, routes: &[IpNet], edges: u32) -> Self {
        let bench = Bench::build();
        let link = |n: u32| {
            [
                format!("link add e{n} up type veth peer name x{n}"),
                format!("link set x{n} up"),
                format!("address add 198.18.{}.{}/30 dev e{n}", n / 64, n % 64 * 4 + 1),
            ]
        };
        ip_batch(&bench.router, (1..edges).flat_map(link));
        ip_batch(
            &bench.far,
            link(60 * 64)
                .into_iter()
                .chain(routes.iter().map(|prefix| format!("route add {prefix} dev e3840"))),
        );
        let config = |peer, name| {
            format!(
                "[[peer]]\naddress = \"198.51.100.{peer}\"\n[[interface]]\nname = \"{name}\"\nhoming = \"multi\"\ntag = 2\naction = \"drop\"\n"
            )
        };
        let second = format!(
            "asn = 64500\nrouter_id = \"192.0.2.2\"\n[dataplane]\nbackend = \"none\"\ntighten_delay = 1\n{}",
            config(1, "e3840")
        );
        let mut second = Router::with_config(&savnet(), &second, Some(bench.far.clone())).unwrap();
        second.start().unwrap();
        let others = "[[interface]]\nname = \"e*\"\naction = \"drop\"";
        let first = daemon(
            Some(&bench.router),
            &format!(
                "[dataplane]\n{}tighten_delay = 1\n{}{others}",
                backend.keys(),
                config(2, "in")
            ),
        );
        first.wait_until_settled().unwrap();
        Self { bench, _daemons: [first, second], changes: Cell::new(0) }
    }

    fn add(&self, fresh: &[IpNet]) -> Duration {
        let number = self.changes.replace(self.changes.get() + 1);
        let (prefix, source) = (fresh[number], fresh[number].hosts().next().unwrap());
        let mut ip = self
            .bench
            .far
            .command("ip")
            .args(["-batch", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let passes = || {
            self.bench.injector.send(&udp(source, Bench::destination(source), number as u64));
            self.bench.receiver.drain().any(|arrived| arrived == number as u64)
        };
        // The change comes to daemons at rest, and to an `ip` that has started.
        std::thread::sleep(Duration::from_millis(200));
        assert!(!passes());
        let started = Instant::now();
        ip.stdin
            .as_mut()
            .unwrap()
            .write_all(format!("route add {prefix} dev e3840\n").as_bytes())
            .unwrap();
        poll(Duration::from_micros(20), passes);
        let elapsed = started.elapsed();
        assert!(ip.wait().unwrap().success());
        elapsed
    }
}

fn milliseconds(runs: Vec<Duration>) -> String {
    format!("{:.2} ms", median(runs).as_secs_f64() * 1e3)
}

pub(crate) fn run() {
    header(&["Prefixes installed", "nftables", "eBPF", "`nft add element`"]);
    for count in [10_000, 100_000] {
        let mut routes = prefixes::random(Afi::Ipv4, count + CHANGES);
        let fresh = routes.split_off(count);
        let ours =
            in_turn(CHANGES, &BACKENDS.map(|backend| Pair::new(backend, &routes, 1)), |pair| {
                pair.add(&fresh)
            });
        let namespace = Namespace::new().unwrap();
        nft_load(&namespace, &routes);
        let nft = fresh.iter().take(5).map(|prefix| {
            let started = Instant::now();
            sh(Some(&namespace), &format!("nft add element inet t s {{ {prefix} }}"));
            started.elapsed()
        });
        row([count.to_string()]
            .into_iter()
            .chain(ours.into_iter().chain([nft.collect()]).map(milliseconds)));
    }
}

pub(crate) fn interfaces() {
    header(&[
        "Backend",
        "Packet with 10",
        "with 100",
        "with 1,000",
        "Change with 10",
        "with 100",
        "with 1,000",
    ]);
    let mut routes = prefixes::random(Afi::Ipv4, 1000 + CHANGES);
    let (fresh, load) = (routes.split_off(1000), Load::new(&routes));
    for backend in BACKENDS {
        let pairs = [10, 100, 1000].map(|edges| Pair::new(backend, &routes, edges));
        let packets = in_turn(11, &pairs, |pair| 1e9 / load.rate(&pair.bench))
            .into_iter()
            .map(|runs| format!("{:.0} ns", median(runs)));
        let changes =
            in_turn(CHANGES, &pairs, |pair| pair.add(&fresh)).into_iter().map(milliseconds);
        row([format!("{backend:?}")].into_iter().chain(packets).chain(changes));
    }
}
