//! One new route on Router 2, until Router 1 forwards a packet from it.

use std::cell::Cell;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use proto_tests::{Backend, Bench, ip_batch, savnet, sh};
use savnet_codec::Afi;
use savnet_lab::{Namespace, Router};

use crate::install::nft_load;
use crate::measure::{header, in_turn, median, milliseconds, row, time_to_permit};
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
    fn new(program: &Path, backend: Backend, routes: &[IpNet]) -> Self {
        let bench = Bench::build();
        sh(
            Some(&bench.far),
            "ip link add edge up type veth peer name host; ip link set host up
            ip address add 198.18.0.1/30 dev edge",
        );
        ip_batch(&bench.far, routes.iter().map(|prefix| format!("route add {prefix} dev edge")));
        let start = |number: u8, namespace: &Namespace, backend_keys: &str, interface: &str| {
            let peer = 3 - number;
            let config = format!(
                "asn = 64500\nrouter_id = \"192.0.2.{number}\"\n\
                 [dataplane]\n{backend_keys}tighten_delay = 1\n\
                 [[peer]]\naddress = \"198.51.100.{peer}\"\n\
                 [[interface]]\nname = \"{interface}\"\nhoming = \"multi\"\ntag = 2\naction = \"drop\"\n"
            );
            let mut router =
                Router::with_config(program, &config, Some(namespace.clone())).unwrap();
            router.start().unwrap();
            router
        };
        let second = start(2, &bench.far, "backend = \"none\"\n", "edge");
        let first = start(1, &bench.router, backend.keys(), "in");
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
        let pairs = BACKENDS.map(|backend| Pair::new(&savnet(), backend, &routes));
        let ours = in_turn(CHANGES, &pairs, |pair| pair.add(&fresh));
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

/// The same change with this build and with the one that `SAVNET_OTHER` names.
pub(crate) fn against_other_build() {
    // Each start of a daemon has a speed of its own, so there are several.
    const STARTS: usize = 8;

    let other = std::env::var_os("SAVNET_OTHER").expect("SAVNET_OTHER must name a savnet program");
    let programs = [savnet(), PathBuf::from(other)];
    let mut routes = prefixes::random(Afi::Ipv4, 10_000 + CHANGES);
    let fresh = routes.split_off(10_000);
    header(&["Backend", "This build", "The other", "Ratio"]);
    for (name, backend) in ["nftables", "eBPF"].into_iter().zip(BACKENDS) {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..STARTS {
            let pairs = programs.each_ref().map(|program| Pair::new(program, backend, &routes));
            let runs = in_turn(CHANGES, &pairs, |pair| pair.add(&fresh));
            for (all, run) in times.iter_mut().zip(runs) {
                all.extend(run);
            }
        }
        let [ours, others] = times.clone().map(median);
        let ratio = format!("{:.2}", ours.div_duration_f64(others));
        row([name.into()].into_iter().chain(times.map(milliseconds)).chain([ratio]));
    }
}
