//! The first few hundred seeds. `simulate` runs any others.

use std::ops::Range;

use savnet_simulation::{Failure, Figures, Layout, count_updates, run, run_feeds};

fn keep_every_property(
    run: fn(u64) -> Result<Figures, Failure>,
    seeds: Range<u64>,
    least_percent: u64,
) {
    let mut seen = 0;
    let mut checked = 0;
    for seed in seeds {
        let figures = run(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
        seen += figures.sources_seen;
        checked += figures.sources_checked;
    }
    // The first property says nothing if its assumptions leave most sources out.
    assert!(checked * 100 > seen * least_percent, "only {checked} of {seen} sources had to pass");
}

#[test]
fn the_first_300_networks_keep_every_property() {
    keep_every_property(run, 0..300, 75);
}

#[test]
fn the_next_300_networks_keep_every_property() {
    keep_every_property(run, 300..600, 75);
}

#[test]
fn the_first_300_routers_with_feeds_keep_every_property() {
    keep_every_property(run_feeds, 0..300, 50);
}

#[test]
fn old_routes_of_one_family_do_not_hide_a_neighbour_that_the_other_lacks() {
    keep_every_property(run_feeds, 3707..3708, 0);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..10 {
        assert_eq!(format!("{:?}", run(seed)), format!("{:?}", run(seed)));
        assert_eq!(format!("{:?}", run_feeds(seed)), format!("{:?}", run_feeds(seed)));
    }
}

#[test]
fn in_a_mesh_one_change_costs_one_update_for_each_peer() {
    let counts = count_updates(Layout::mesh(8), 3);
    assert_eq!((counts.updates_to_withdraw, counts.updates_to_announce), (7, 7));
}
