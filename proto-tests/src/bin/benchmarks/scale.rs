//! How the number of messages grows with the number of routers, in simulation.

use savnet_simulation::{Counts, Layout, count_updates};

use crate::measure::header;

const SPAS_PER_ROUTER: usize = 10;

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
    // A mesh of 500 engines takes too long to simulate.
    for (name, build, sizes) in [
        (
            "Reflectors",
            (|routers| Layout::hierarchy(routers, 48)) as Build,
            &[50, 125, 250, 500][..],
        ),
        ("Full mesh", Layout::mesh, &[50, 125, 250]),
    ] {
        for &routers in sizes {
            let layout = build(routers);
            let sessions = layout.sessions();
            let Counts {
                updates_to_start,
                spas_to_start,
                updates_to_announce,
                updates_to_withdraw,
            } = count_updates(layout, SPAS_PER_ROUTER);
            println!(
                "| {name} | {routers} | {sessions} | {updates_to_start} | {spas_to_start} | \
                 {updates_to_announce} | {updates_to_withdraw} |"
            );
        }
    }
}
