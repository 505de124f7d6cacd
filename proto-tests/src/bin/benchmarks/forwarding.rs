//! Packets forwarded over veth, beside no filter, `rp_filter` and ipset.

use std::time::Instant;

use aya::programs::{SchedClassifier, TcAttachType};
use ipnet::IpNet;
use proto_tests::{Backend, Bench, Injector, ip_batch, sh, udp};
use savnet_codec::Afi;

use crate::install::install;
use crate::measure::{header, in_turn, is_wanted, median, row};
use crate::{prefixes, verdict};

/// A machine's speed drifts within seconds. So each contender has a router of its own, and they take
/// turns with short bursts.
const ROUNDS: usize = 201;
const BURST: usize = 4096;
/// These are sent first and not timed, since the other routers have had the caches.
const WARM_UP: usize = 4096;

/// Frames from all over some IPv4 prefixes, to a host beyond the router that is not there.
fn frames(prefixes: &[IpNet]) -> Vec<Vec<u8>> {
    let (mut rng, to) = (fastrand::Rng::with_seed(5), "198.51.100.9:9".parse().unwrap());
    let frame = |_| Injector::frame(1, &udp(prefixes::source(prefixes, &mut rng), to, 0));
    (0..16 * (WARM_UP + BURST)).map(frame).collect()
}

/// Packets a second. The kernel forwards each one within the call that sends it.
fn rate(bench: &Bench, frames: &[Vec<u8>]) -> f64 {
    let started = Instant::now();
    for frames in frames.chunks(64) {
        bench.injector.send_frames(frames);
    }
    frames.len() as f64 / started.elapsed().as_secs_f64()
}

fn arrived(bench: &Bench) -> usize {
    sh(Some(&bench.far), "awk '/eth0/ { print $3 }' /proc/net/dev").trim().parse().unwrap()
}

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    NoFilter,
    RpFilter,
    Ipset,
    /// The least that an nftables filter costs: it picks its link's packets, and counts them.
    CountingChain,
    /// One of the programs in `lpm.c`, on tc.
    Baseline(&'static str),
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

/// The program stays attached for as long as the result lives.
fn attach_baseline(bench: &Bench, name: &str) -> aya::Ebpf {
    let mut object = verdict::baselines(&[]);
    let program: &mut SchedClassifier = object.program_mut(name).unwrap().try_into().unwrap();
    bench.router.enter(|| program.attach("in", TcAttachType::Ingress)).unwrap();
    object
}

fn router(contender: Contender, prefixes: &[IpNet], programs: &mut Vec<aya::Ebpf>) -> Bench {
    let bench = Bench::build();
    ip_batch(&bench.router, prefixes.iter().map(|it| format!("route add {it} via 192.0.2.2")));
    let run = |command: &str| _ = sh(Some(&bench.router), command);
    run("ip neighbor replace 198.51.100.9 lladdr 02:00:00:00:00:09 dev out");
    match contender {
        Contender::NoFilter => {}
        Contender::RpFilter => run("echo 1 > /proc/sys/net/ipv4/conf/in/rp_filter"),
        Contender::Ipset => {
            load_ipset(&bench, prefixes);
            run("iptables-nft -t raw -A PREROUTING -i in -m set ! --match-set allowed src -j DROP");
        }
        Contender::CountingChain => run("nft 'add table inet t; \
            add chain inet t c { type filter hook prerouting priority raw; }; \
            add rule inet t c iifname \"in\" counter'"),
        Contender::Baseline(name) => programs.push(attach_baseline(&bench, name)),
        Contender::Savnet(backend) => drop(install(backend, &bench.router, "in", prefixes)),
    }
    bench
}

pub(crate) fn run() {
    use Contender::*;
    header(&[
        "Prefixes",
        "No filter",
        "`rp_filter`",
        "ipset",
        "A chain that only counts",
        "An empty program",
        "A program that only reads",
        "nftables",
        "eBPF on tc",
        "eBPF on XDP",
    ]);
    let others =
        [NoFilter, RpFilter, Ipset, CountingChain, Baseline("empty"), Baseline("one_read")];
    let contenders = [&others[..], &Backend::ALL.map(Savnet)].concat();
    for count in [10, 1000, 100_000].into_iter().filter(|count| is_wanted(count)) {
        let mut prefixes = prefixes::real(Afi::Ipv4, count);
        prefixes.sort_unstable();
        let mut programs = Vec::new();
        let routers: Vec<_> =
            contenders.iter().map(|&it| router(it, &prefixes, &mut programs)).collect();
        let frames = frames(&prefixes);
        let mut bursts = frames.chunks(WARM_UP + BURST).cycle();
        let runs = in_turn(ROUNDS, &routers, |bench| {
            let (warm_up, burst) = bursts.next().unwrap().split_at(WARM_UP);
            rate(bench, warm_up);
            rate(bench, burst)
        });
        for bench in &routers {
            assert!(arrived(bench) >= ROUNDS * (WARM_UP + BURST), "packets were lost");
        }
        // Each share is of the unfiltered rate in the same round.
        let cell = |rates: &Vec<f64>| {
            let share =
                median(rates.iter().zip(&runs[0]).map(|(rate, unfiltered)| rate / unfiltered));
            format!("{:.0}k, {:.1}%", median(rates.clone()) / 1e3, 100.0 * share)
        };
        row([count.to_string()].into_iter().chain(runs.iter().map(cell)));
    }
}
