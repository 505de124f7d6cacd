//! Packets forwarded over veth, beside no filter, `rp_filter` and ipset.

use std::time::Instant;

use ipnet::IpNet;
use proto_tests::{Backend, Bench, Injector, ip_batch, sh, udp};
use savnet_codec::Afi;

use crate::install::install;
use crate::measure::{header, in_turn, is_wanted, median, row};
use crate::prefixes;

/// Frames from all over some IPv4 prefixes, to a host beyond the router that is not there.
struct Load(Vec<Vec<u8>>);

impl Load {
    fn new(prefixes: &[IpNet]) -> Self {
        let (mut rng, to) = (fastrand::Rng::with_seed(5), "198.51.100.9:9".parse().unwrap());
        Self(
            (0..100_000)
                .map(|_| Injector::frame(1, &udp(prefixes::source(prefixes, &mut rng), to, 0)))
                .collect(),
        )
    }

    /// Packets a second. The kernel forwards each one within the call that sends it.
    fn rate(&self, bench: &Bench) -> f64 {
        sh(
            Some(&bench.router),
            "ip neighbor replace 198.51.100.9 lladdr 02:00:00:00:00:09 dev out",
        );
        let arrived = || {
            sh(Some(&bench.far), "awk '/eth0/ { print $3 }' /proc/net/dev")
                .trim()
                .parse::<usize>()
                .unwrap()
        };
        let (before, started) = (arrived(), Instant::now());
        self.0.chunks(64).for_each(|frames| bench.injector.send_frames(frames));
        let rate = self.0.len() as f64 / started.elapsed().as_secs_f64();
        assert!(arrived() - before >= self.0.len(), "packets were lost");
        rate
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    NoFilter,
    RpFilter,
    Ipset,
    /// The least that any nftables table costs.
    EmptyChain,
    Savnet(Backend),
}

/// Makes the set `allowed`.
fn load_ipset(bench: &Bench, prefixes: &[IpNet]) {
    let entries = prefixes.iter().map(|prefix| format!("add allowed {prefix}\n"));
    let file = tempfile::NamedTempFile::new().unwrap();
    let head = format!("create allowed hash:net maxelem {}\n", prefixes.len());
    std::fs::write(&file, head + &String::from_iter(entries)).unwrap();
    sh(Some(&bench.router), &format!("ipset restore -file {}", file.path().display()));
}

fn measure(contender: Contender, bench: &Bench, prefixes: &[IpNet], load: &Load) -> f64 {
    let between = |before: &str, after: &str| {
        sh(Some(&bench.router), before);
        let rate = load.rate(bench);
        sh(Some(&bench.router), after);
        rate
    };
    let rp_filter = |mode| format!("echo {mode} > /proc/sys/net/ipv4/conf/in/rp_filter");
    match contender {
        Contender::NoFilter => load.rate(bench),
        Contender::RpFilter => between(&rp_filter(1), &rp_filter(0)),
        Contender::Ipset => between(
            "iptables-nft -t raw -A PREROUTING -i in -m set ! --match-set allowed src -j DROP",
            "nft flush ruleset",
        ),
        Contender::EmptyChain => between(
            "nft 'add table inet empty; add chain inet empty c { type filter hook prerouting priority raw; }'",
            "nft flush ruleset",
        ),
        Contender::Savnet(backend) => {
            let mut dataplane = install(backend, &bench.router, "in", prefixes);
            let rate = load.rate(bench);
            dataplane.flush().unwrap();
            rate
        }
    }
}

pub(crate) fn run() {
    use Contender::*;
    header(&[
        "Prefixes",
        "No filter",
        "`rp_filter`",
        "ipset",
        "Empty chain",
        "nftables",
        "eBPF on tc",
        "eBPF on XDP",
    ]);
    let contenders =
        [&[NoFilter, RpFilter, Ipset, EmptyChain][..], &Backend::ALL.map(Savnet)].concat();
    for count in [10, 1000, 100_000].into_iter().filter(|count| is_wanted(count)) {
        let mut prefixes = prefixes::real(Afi::Ipv4, count);
        prefixes.sort_unstable();
        let (bench, load) = (Bench::build(), Load::new(&prefixes));
        ip_batch(&bench.router, prefixes.iter().map(|it| format!("route add {it} via 192.0.2.2")));
        load_ipset(&bench, &prefixes);
        let runs = in_turn(11, &contenders, |&it| measure(it, &bench, &prefixes, &load));
        // Each share is of the unfiltered rate in the same round.
        let cell = |rates: &Vec<f64>| {
            let share =
                median(rates.iter().zip(&runs[0]).map(|(rate, unfiltered)| rate / unfiltered));
            format!("{:.0}k, {:.0}%", median(rates.clone()) / 1e3, 100.0 * share)
        };
        row([count.to_string()].into_iter().chain(runs.iter().map(cell)));
    }
}
