//! No fault loses a legitimate packet, and each ends with the kernel as a fresh start leaves it.

use proto_tests::faults::{FAULTS, Fault, Network};
use proto_tests::{Backend, isolated};

fn endure(backend: Backend, faults: &[Fault]) {
    let mut network = Network::start(backend);
    for fault in faults {
        let (count, _) = network.endure(fault);
        assert!(count.sent > 0 && count.lost == 0, "{}: {count:?}", fault.name);
        assert!(fault.opens || count.spoofed_passed == 0, "{}: {count:?}", fault.name);
    }
}

#[test]
fn nftables_endures_restarts_cuts_reloads_and_churn() {
    isolated(|| endure(Backend::Nftables, &FAULTS[..9]));
}

#[test]
fn nftables_endures_lost_rules_feeds_and_installers_and_a_mislabelled_uplink() {
    isolated(|| endure(Backend::Nftables, &FAULTS[9..]));
}

#[test]
fn ebpf_endures_restarts_cuts_reloads_and_churn() {
    Backend::Tc.test(|| endure(Backend::Tc, &FAULTS[..9]));
}

#[test]
fn ebpf_endures_lost_rules_feeds_and_installers_and_a_mislabelled_uplink() {
    Backend::Tc.test(|| endure(Backend::Tc, &FAULTS[9..]));
}

#[test]
fn xdp_endures_restarts_and_lost_rules() {
    Backend::Xdp.test(|| endure(Backend::Xdp, &[FAULTS[0], FAULTS[2], FAULTS[9], FAULTS[15]]));
}
