//! Unicast routes: from BGP peers, from BMP, and from files.
//!
//! - A [`UnicastTable`] follows one of our own BGP sessions.
//! - A [`BmpDecoder`] turns a router's BMP stream into events, and a [`Station`] builds tables from them.
//! - [`RouteFiles`] reads MRT files and routers' listings.

mod bgpdump;
mod bird;
mod bmp;
mod bmp_event;
mod dumps;
mod file;
mod file_tables;
mod first_dump;
mod frr;
mod monitor;
mod monitored_peer;
mod mrt;
mod station;
mod text;
mod text_fields;
mod unicast;
mod unnamed_paths;
mod vrf;

pub use bmp::{BmpDecoder, BmpError};
pub use bmp_event::BmpEvent;
pub use file::RouteFiles;
pub use station::Station;
pub use unicast::UnicastTable;
pub use vrf::{InvalidVrf, Vrf};

/// These limits are far above the tables of any collector.
const MAX_ROUTES: usize = 200_000_000;
const MAX_PEERS: usize = 65_536;
