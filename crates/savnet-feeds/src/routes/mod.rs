//! Unicast routes: from BGP peers, from BMP, and from files.

mod bird;
mod bmp;
mod dumps;
mod file;
mod first_dump;
mod frr;
mod monitor;
mod monitored_peer;
mod mrt;
mod station;
mod text;
mod unicast;
mod unnamed_paths;
mod vrf;

pub use bmp::{BmpDecoder, BmpError, BmpEvent};
pub use file::RouteFiles;
pub use station::Station;
pub use unicast::UnicastTable;
pub use vrf::{InvalidVrf, Vrf};

/// Far above the tables of any collector.
const MAX_ROUTES: usize = 200_000_000;
const MAX_PEERS: usize = 65_536;
