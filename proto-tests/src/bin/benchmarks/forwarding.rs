//! Packets forwarded over veth, beside no filter and `rp_filter`.

use std::time::Instant;

use ipnet::IpNet;
use proto_tests::{Backend, Bench, Injector, ip_batch, sh, udp};
use savnet_codec::Afi;

use crate::install::install;
use crate::measure::{header, in_turn, median, row};
use crate::prefixes;

/// Frames from all over some IPv4 prefixes, to a host beyond the router that is not there.
pub(crate) struct Load(Vec<Vec<u8>>);

impl Load {
    pub(crate) fn new(prefixes: &[IpNet]) -> Self {
        let (mut rng, to) = (fastrand::Rng::with_seed(5), "198.51.100.9:9".parse().unwrap());
        Self(
            (0..100_000)
                .map(|_| Injector::frame(1, &udp(prefixes::source(prefixes, &mut rng), to, 0)))
                .collect(),
        )
    }

    /// Packets a second. The kernel forwards each one within the call that sends it.
    pub(crate) fn rate(&self, bench: &Bench) -> f64 {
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

pub(crate) fn run() {
    header(&["Prefixes", "No filter", "`rp_filter`", "nftables", "eBPF on tc", "eBPF on XDP"]);
    for count in [10_000, 100_000] {
        let mut prefixes = prefixes::real(Afi::Ipv4, count);
        prefixes.sort_unstable();
        let filters = [
            (0, None),
            (1, None),
            (0, Some(Backend::Nftables)),
            (0, Some(Backend::Tc)),
            (0, Some(Backend::Xdp)),
        ];
        let (bench, load) = (Bench::build(), Load::new(&prefixes));
        ip_batch(
            &bench.router,
            prefixes.iter().map(|prefix| format!("route add {prefix} via 192.0.2.2")),
        );
        let runs = in_turn(7, &filters, |&(rp_filter, backend)| {
            sh(
                Some(&bench.router),
                &format!("echo {rp_filter} > /proc/sys/net/ipv4/conf/in/rp_filter"),
            );
            let dataplane = backend.map(|backend| install(backend, &bench.router, "in", &prefixes));
            let rate = load.rate(&bench);
            dataplane.into_iter().for_each(|mut dataplane| dataplane.flush().unwrap());
            rate
        });
        let rates: Vec<_> = runs.into_iter().map(median).collect();
        row([count.to_string()].into_iter().chain(
            rates.iter().map(|rate| format!("{:.0}k, {:.0}%", rate / 1e3, 100.0 * rate / rates[0])),
        ));
    }
}
