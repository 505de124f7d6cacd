//! The data planes against the real kernel and real packets.

mod differential;
mod ebpf;
mod link_scope;
mod links;
mod nftables;
mod pool;
mod reverse_path;
mod shared;

use std::net::{IpAddr, Ipv4Addr};

use proto_tests::*;
use savnet_codec::Afi;
use savnet_rules::*;

/// A [`Bench`] whose router has a data plane.
struct Filtered {
    bench: Bench,
    backend: Backend,
    dataplane: Box<dyn Dataplane>,
    filters: Filters,
}

fn name(text: &str) -> InterfaceName {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn set(prefixes: &str) -> AddrSet {
    prefixes.split_whitespace().map(|prefix| prefix.parse::<ipnet::IpNet>().unwrap()).collect()
}

fn allow(permitted: AddrSet) -> Filter {
    Filter { settings: Settings::new(ListKind::Allow, Action::Drop), permitted }
}

/// Every other address, from 10.0.0.0 and from 3fff:: on.
fn comb(ranges: u32) -> AddrSet {
    let v6 =
        |n: u32| IpAddr::from(std::net::Ipv6Addr::from_bits(0x3FFF << 112 | u128::from(2 * n)));
    (0..ranges).flat_map(|n| [tooth(2 * n), v6(n)]).collect()
}

/// The IPv4 address `n` above 10.0.0.0. A [`comb`] has those with an even `n`.
fn tooth(n: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0A00_0000 + n).into()
}

fn discard_received(bench: &Bench) {
    for _ in bench.receiver.drain() {}
}

impl Filtered {
    fn new(backend: Backend) -> Self {
        let bench = Bench::build();
        let dataplane = backend.open(&bench.router);
        Self { bench, backend, dataplane, filters: Filters::new() }
    }

    /// Opens the data plane again as a new process would, and returns the filters that it finds in the kernel.
    fn restart(&mut self) -> Filters {
        self.dataplane = self.backend.open(&self.bench.router);
        let mut filters = self.dataplane.read_back().unwrap();
        for filter in filters.values_mut() {
            filter.settings.device = None;
        }
        filters
    }

    fn install(&mut self, interface: &str, filter: Filter) {
        let old = self.filters.insert(name(interface), filter.clone());
        let touched = old.map_or(AddrSet::everything(), |old| {
            old.permitted.symmetric_difference(&filter.permitted)
        });
        let mut given = self.filters.clone();
        for (name, filter) in &mut given {
            filter.settings.device = Backend::device(&self.bench.router, name.as_str());
        }
        self.dataplane.apply(&given, &[(name(interface), touched)].into()).unwrap();
    }

    fn tally(&mut self, afi: Afi) -> Tally {
        self.dataplane.counters().unwrap()[&name("in")][afi as usize]
    }

    fn verdicts(&mut self, sources: &[IpAddr]) -> Vec<bool> {
        self.bench.verdicts(sources, || {
            self.dataplane.counters().unwrap().values().flatten().map(|tally| tally.dropped).sum()
        })
    }

    /// Sends a packet that may not arrive anywhere, and returns whether it was denied.
    fn denies(&mut self, packet: &[u8]) -> bool {
        let afi = if packet[0] >> 4 == 4 { Afi::Ipv4 } else { Afi::Ipv6 };
        let before = self.tally(afi).denied;
        // A link keeps the order of one thread's packets, so the second tells when the first is through.
        let spoofed = if afi == Afi::Ipv4 { ip("3fff:bad::1") } else { ip("203.0.113.99") };
        self.bench.injector.send(packet);
        assert_eq!(self.verdicts(&[spoofed]), [false]);
        self.tally(afi).denied > before
    }
}

/// Declares the tests that every data plane must pass.
macro_rules! shared_tests {
    ($backend:expr) => {
        crate::filters::shared_tests!($backend;
            verdicts_equal_a_model_after_every_change,
            a_long_list_of_mixed_lengths_equals_a_model,
            no_permitted_packet_is_lost_while_the_list_changes,
            each_action_counts_and_drops_as_it_says,
            link_scope_traffic_passes_an_empty_allowlist,
            the_reverse_path_checks_let_exempt_sources_pass,
            rules_and_counters_outlive_the_process,
            bridged_frames_are_left_alone
        );
    };
    ($backend:expr; $($test:ident),*) => {$(
        #[test]
        fn $test() {
            $backend.test(|| crate::filters::shared::$test(crate::filters::Filtered::new($backend)));
        }
    )*};
}
use shared_tests;
