//! The helpers that the tests against the real kernel, the benchmarks and the accuracy study share.
//!
//! A test runs its body under [`isolated`], which keeps it off the host's network. There it builds a
//! [`Bench`] (one router between two hosts), a [`Site`] (routers behind reflectors) or a single
//! [`daemon()`], and waits for results with [`eventually`].
//!
//! These helpers panic where the product would return an error.

pub mod accuracy;
mod backend;
mod bench_network;
mod cache;
mod daemon;
mod data;
pub mod faults;
mod messages;
mod paths;
mod peer;
mod sandbox;
mod site;
mod wait;

pub use backend::Backend;
pub use bench_network::{Bench, Injector, Tunnel, shaper, stay_on_this_cpu, udp};
pub use cache::{Cache, replace_file};
pub use daemon::{
    daemon, dropped_by, edit, figure_1, installer_of, outlast_the_delay, prefixes_of, reload,
    rules_of, signal_installer, spas_of, unstarted,
};
pub use data::{data, full_table, tcp_streams, uncompressed};
pub use messages::{framed, hex, update};
pub use paths::{example, first_release, savnet};
pub use peer::ScriptedPeer;
pub use sandbox::{has_root, ip_batch, isolated, isolated_without_privilege, sh};
pub use site::{BORDER, EDGE_1, EDGE_2, SECOND_REFLECTOR, Site, stock_config};
pub use wait::eventually;
