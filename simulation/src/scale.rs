//! How many messages a large network without faults needs.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use ipnet::{IpNet, Ipv4Net};

use crate::Layout;
use crate::network::Network;
use crate::truth::{Customer, Truth};

#[derive(Debug, Clone, Copy)]
pub struct Counts {
    pub updates_to_start: u64,
    /// Presence SPAs included.
    pub spas_to_start: u64,
    pub updates_to_withdraw: u64,
    pub updates_to_announce: u64,
}

/// All routers start at once, each with `spas` SPAs, and a message takes up to 20 ms.
///
/// # Panics
///
/// If some router does not end up with exactly the SPAs that are originated.
pub fn count_updates(layout: Layout, spas: usize) -> Counts {
    let prefix = |n: usize| -> IpNet {
        Ipv4Net::new_assert(Ipv4Addr::from_bits(0x6400_0000 + ((n as u32) << 8)), 24).into()
    };
    let customer = |router| Customer::plain(router, (0..spas).map(|n| prefix(router * spas + n)));
    let truth = Truth { customers: layout.nodes().map(customer).collect(), ..Truth::default() };
    let mut network =
        Network::new(layout, truth, Duration::from_millis(20), &mut Rng::with_seed(1));
    let routers = network.layout.len();

    let settle = |network: &mut Network, expected: usize| {
        // This stays short of the first keepalives, which in a large mesh are most of the work.
        let end = network.now() + Duration::from_secs(5);
        while network.step(end) {}
        assert_eq!(network.wires.in_flight, 0);
        for host in &network.hosts {
            assert_eq!(host.daemon().unwrap().engine.selected_spas().len(), expected);
        }
        std::mem::take(&mut network.seen)
    };
    for node in 0..routers {
        network.start(node);
    }
    let start = settle(&mut network, routers * spas);

    network.toggle_route(routers - 1, 0, 0);
    let withdrawal = settle(&mut network, routers * spas - 1);

    network.toggle_route(routers - 1, 0, 0);
    let announcement = settle(&mut network, routers * spas);

    Counts {
        updates_to_start: start.updates,
        spas_to_start: start.routes_announced,
        updates_to_withdraw: withdrawal.updates,
        updates_to_announce: announcement.updates,
    }
}
