//! The tc hook of a kernel that has no tcx.

use proto_tests::*;

use crate::{EDGE, eventually_reports, start};

#[test]
fn our_filter_stays_ahead_of_a_shaper_or_the_status_says_that_it_cannot() {
    isolated(|| {
        let bench = Bench::build();
        let router = start(&bench, Backend::Tc, EDGE);
        let run = |script: &str| sh(Some(&bench.router), script);
        let is_at = |priority| {
            let filters = run("tc filter show dev in ingress");
            filters
                .lines()
                .any(|line| line.contains(&format!("pref {priority} ")) && line.contains("savnet"))
        };
        let filters = || {
            let sources = ["192.0.2.2", "203.0.113.9"].map(|text| text.parse().unwrap());
            assert_eq!(bench.verdicts(&sources, || dropped_by(&router)), [true, false]);
        };
        assert!(is_at(83), "this kernel has tcx");
        filters();

        run(&shaper(10));
        eventually((true, false), || (is_at(9), is_at(83)));
        filters();

        run(&shaper(1));
        eventually_reports(&router, "problems", "another tc filter comes before ours on in");
        run("tc filter delete dev in ingress priority 1");
        eventually(Some(0), || {
            router.ask(&["show", "status"]).unwrap()["problems"].as_array().map(Vec::len)
        });
        filters();
    });
}
