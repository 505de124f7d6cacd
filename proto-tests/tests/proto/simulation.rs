//! Random layouts under random faults. Once it is quiet, every router holds the same SPAs.

use std::time::Duration;

use proto_tests::{Layout, Simulation};
use savnet_codec::{ErrorCode, Tag};

#[test]
fn every_router_ends_with_what_is_originated_and_nothing_else() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut network = Simulation::new(Layout::random(&mut rng), seed);
        network.longest_delay = Duration::from_millis(rng.choice([1, 50, 2000]).unwrap());
        let routers = network.layout().routers();
        (0..routers).for_each(|router| network.start(router));
        for _ in 0..100 {
            let router = rng.usize(..routers);
            let (peer, ..) = rng.choice(network.layout().peers(router)).unwrap();
            let prefix = rng
                .choice(["10.0.0.0/24", "10.0.1.0/24", "2001:db8::/48"])
                .unwrap()
                .parse()
                .unwrap();
            match rng.u8(..12) {
                0 => network.stop(router, rng.bool()),
                1..=3 => network.start(router),
                4 => network.reset(
                    (router, peer),
                    rng.choice([ErrorCode::RESET, ErrorCode::DECONFIGURED]).unwrap(),
                ),
                _ => network.originate(router, prefix, Tag::new(rng.u32(..3))),
            }
            network.run_for(Duration::from_millis(rng.choice([0, 10, 300, 5000]).unwrap()));
        }
        (0..routers).for_each(|router| network.start(router));
        // Until the hold timers have found every connection that died in silence.
        network.run_for(Duration::from_secs(100));
        network.run_until_quiet();
        network.assert_converged(&format!("seed {seed}"));
    }
}
