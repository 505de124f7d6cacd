//! One new route on Router 2, until Router 1 forwards a packet from it.

use std::cell::Cell;
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use proto_tests::{Backend, Bench, daemon, ip_batch, savnet, sh};
use savnet_codec::Afi;
use savnet_lab::{Namespace, Router};

use crate::install::nft_load;
use crate::measure::{header, in_turn, milliseconds, row, time_to_permit};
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
    fn new(backend: Backend, routes: &[IpNet]) -> Self {
        let bench = Bench::build();
        sh(
            Some(&bench.far),
            "ip link add edge up type veth peer name host; ip link set host up
            ip address add 198.18.0.1/30 dev edge",
        );
        ip_batch(&bench.far, routes.iter().map(|prefix| format!("route add {prefix} dev edge")));
        let config = |peer, name| {
            format!(
                "[[peer]]\naddress = \"198.51.100.{peer}\"\n[[interface]]\nname = \"{name}\"\nhoming = \"multi\"\ntag = 2\naction = \"drop\"\n"
            )
        };
        let second = format!(
            "asn = 64500\nrouter_id = \"192.0.2.2\"\n[dataplane]\nbackend = \"none\"\ntighten_delay = 1\n{}",
            config(1, "edge")
        );
        let mut second = Router::with_config(&savnet(), &second, Some(bench.far.clone())).unwrap();
        second.start().unwrap();
        let first = daemon(
            Some(&bench.router),
            &format!("[dataplane]\n{}tighten_delay = 1\n{}", backend.keys(), config(2, "in")),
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
        let command = format!("route add {prefix} dev edge\n");
        let add = || ip.stdin.as_mut().unwrap().write_all(command.as_bytes()).unwrap();
        let elapsed = time_to_permit(&self.bench, source, add);
        assert!(ip.wait().unwrap().success());
        elapsed
    }
}

pub(crate) fn run() {
    header(&["Prefixes installed", "nftables", "eBPF", "`nft add element`"]);
    for count in [10_000, 100_000] {
        let mut routes = prefixes::random(Afi::Ipv4, count + CHANGES);
        let fresh = routes.split_off(count);
        let ours = in_turn(CHANGES, &BACKENDS.map(|backend| Pair::new(backend, &routes)), |pair| {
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
