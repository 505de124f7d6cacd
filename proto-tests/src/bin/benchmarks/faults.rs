//! The fault table, and the soak.

use proto_tests::Backend;
use proto_tests::faults::{FAULTS, Network, ROUTERS};

use crate::measure::header;

pub(crate) fn table() {
    header(&[
        "Fault",
        "Legitimate packets sent",
        "Lost",
        "Spoofed packets passed",
        "Time to recover",
    ]);
    let mut network = Network::start(Backend::Nftables);
    for fault in &FAULTS {
        let (count, recovery) = network.endure(fault);
        let (name, recovery) = (fault.name, recovery.as_secs_f64());
        println!(
            "| {name} | {} | {} | {} of {} | {recovery:.1} s |",
            count.sent, count.lost, count.spoofed_passed, count.spoofed_sent
        );
    }
}

/// Random faults, apart from restarts, which would hide a leak. `SOAK_FAULTS` says how many.
pub(crate) fn soak() {
    let total: usize = std::env::var("SOAK_FAULTS").map_or(200, |count| count.parse().unwrap());
    let faults: Vec<_> =
        FAULTS.iter().filter(|fault| !fault.name.to_lowercase().contains("restart")).collect();
    let (mut network, mut rng, mut sent) =
        (Network::start(Backend::Nftables), fastrand::Rng::with_seed(1), 0);
    header(&[
        "Faults",
        "Legitimate packets, none lost",
        "Memory of routers 1, 2, 3 and the reflector",
    ]);
    for number in 1..=total {
        let fault = rng.choice(&faults).unwrap();
        let (count, _) = network.endure(fault);
        assert_eq!(count.lost, 0, "{}", fault.name);
        sent += count.sent;
        if number % total.div_ceil(8) == 0 {
            let memory = |router| {
                network.lab.router(router).process().unwrap().memory_with_children("VmRSS").unwrap()
                    as f64
                    / 1e6
            };
            println!(
                "| {number} | {sent} | {:.1?} MB |",
                ROUTERS.into_iter().chain(["reflector"]).map(memory).collect::<Vec<_>>()
            );
        }
    }
}
