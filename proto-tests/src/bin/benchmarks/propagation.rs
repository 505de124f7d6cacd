//! 100,000 new routes on Router 2 of Figure 1, until the other routers' kernels have them.

use std::net::Ipv4Addr;
use std::time::Instant;

use proto_tests::{eventually, figure_1, ip_batch};
use savnet_lab::Lab;

use crate::measure::header;

const ROUTES: u32 = 100_000;

/// The status answers only once the kernel holds what it reports.
fn ranges(lab: &mut Lab, node: &str, interface: usize) -> u64 {
    lab.router(node).ask(&["show", "status"]).unwrap()["interfaces"][interface]["ranges"]
        .as_u64()
        .unwrap()
}

pub(crate) fn run() {
    header(&[
        "`ip -batch`",
        "Router 1 permits",
        "Router 3 blocks",
        "Peak memory of Routers 1, 2, 3",
    ]);
    for _ in 0..3 {
        let mut lab = figure_1();
        let lists = [("router1", 1), ("router3", 0)]
            .map(|(node, interface)| (node, interface, ranges(&mut lab, node, interface)));
        let routes = (0..ROUTES).map(|n| {
            format!("route add {} via 10.2.0.3", Ipv4Addr::from_bits(0x0A80_0000 + 2 * n))
        });
        let started = Instant::now();
        ip_batch(lab.namespace("router2"), routes);
        let added = started.elapsed();
        let [edge, border] = lists.map(|(node, interface, before)| {
            eventually(before + u64::from(ROUTES), || ranges(&mut lab, node, interface));
            started.elapsed()
        });
        let memory = ["router1", "router2", "router3"].map(|node| {
            lab.router(node).process().unwrap().memory_with_children("VmHWM").unwrap() / 1_000_000
        });
        println!("| {added:.2?} | {edge:.2?} | {border:.2?} | {memory:?} MB |");
    }
}
