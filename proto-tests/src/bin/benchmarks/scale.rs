//! How the number of messages grows with the number of routers, in simulation.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use proto_tests::{Layout, Simulation};
use savnet_codec::Tag;

use crate::measure::header;

const SPAS_PER_ROUTER: usize = 10;

fn prefix(n: usize) -> IpNet {
    Ipv4Net::new(Ipv4Addr::from_bits(0x6400_0000 + ((n as u32) << 8)), 24).unwrap().into()
}

pub(crate) fn run() {
    header(&[
        "Layout",
        "Routers",
        "Sessions",
        "UPDATEs to start",
        "SPAs in them",
        "UPDATEs for one new SPA",
        "For its withdrawal",
    ]);
    type Build = fn(usize) -> Layout;
    for (name, build) in [
        ("Full mesh", Layout::mesh as Build),
        ("Reflectors", |routers| Layout::hierarchy(routers, 48)),
    ] {
        for routers in [50, 125, 250, 500] {
            let mut network = Simulation::new(build(routers), 1);
            (0..routers * SPAS_PER_ROUTER)
                .for_each(|n| network.originate(n % routers, prefix(n), Tag::new(1)));
            (0..routers).for_each(|router| network.start(router));
            let settle = |network: &mut Simulation| {
                network.run_until_quiet();
                network.assert_converged(name);
                std::mem::take(&mut network.updates)
            };
            let (start, spas) = (settle(&mut network), network.spas_received);
            let [added, withdrawn] = [Tag::new(1), None].map(|tag| {
                network.originate(routers - 1, prefix(routers * SPAS_PER_ROUTER), tag);
                settle(&mut network)
            });
            println!(
                "| {name} | {routers} | {} | {start} | {spas} | {added} | {withdrawn} |",
                network.layout().sessions()
            );
        }
    }
}
