//! The first few hundred seeds. `simulate` runs any others.

use std::ops::Range;

use savnet_simulation::{Layout, count_updates, run};

fn keep_every_property(seeds: Range<u64>) {
    let (mut seen, mut checked) = (0, 0);
    for seed in seeds {
        let figures = run(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
        seen += figures.sources_seen;
        checked += figures.sources_checked;
    }
    // The first property says nothing if its assumptions leave most sources out.
    assert!(checked * 4 > seen * 3, "only {checked} of {seen} sources had to pass");
}

#[test]
fn the_first_300_networks_keep_every_property() {
    keep_every_property(0..300);
}

#[test]
fn the_next_300_networks_keep_every_property() {
    keep_every_property(300..600);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..10 {
        assert_eq!(format!("{:?}", run(seed)), format!("{:?}", run(seed)));
    }
}

#[test]
fn in_a_mesh_one_change_costs_one_update_for_each_peer() {
    let counts = count_updates(Layout::mesh(8), 3);
    assert_eq!((counts.updates_to_withdraw, counts.updates_to_announce), (7, 7));
}
