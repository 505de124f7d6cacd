//! Unicast routes: from BGP peers, from BMP, and from files.

mod bird;
mod bmp;
mod dumps;
mod file;
mod frr;
mod monitor;
mod mrt;
mod station;
mod text;
mod unicast;

pub use bmp::{BmpDecoder, BmpError, BmpEvent};
pub use file::RouteFiles;
pub use station::Station;
pub use unicast::UnicastTable;

/// Far above the tables of any collector.
const MAX_ROUTES: usize = 200_000_000;
const MAX_PEERS: usize = 65_536;
