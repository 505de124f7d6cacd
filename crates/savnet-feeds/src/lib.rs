//! The inputs of savnet's rules: the kernel's tables, BGP routes and RPKI data.
//!
//! - [`kernel`] follows links, addresses and routes by netlink. Open a [`kernel::Watcher`] and poll it.
//! - [`routes`] builds tables of unicast routes from a BGP peer, from BMP or from files.
//! - [`rpki`] reads ROAs, TOAs and ASPAs by RTR or from files, and merges them under SLURM.
//! - [`Shrinkage`] notices a feed that has suddenly lost much of its data.
//!
//! Only [`kernel`] opens sockets and reads the clock. For BGP, BMP and RTR, the caller owns the
//! connection, and passes in what it receives and the time.

mod compression;
mod encoding;
mod error;
mod input;
pub mod kernel;
pub mod routes;
pub mod rpki;
mod shrinkage;

pub use encoding::decode_text;
pub use error::FileError;
pub use input::Progress;
pub use shrinkage::Shrinkage;
