//! The data planes: everything that turns [`savnet_rules::Filters`] into checks on packets.
//!
//! [`Nftables`] and [`Ebpf`] install filters in the Linux kernel, and [`NoDataplane`] installs nothing.
//! Open one, and drive it through [`savnet_rules::Dataplane`]. [`Succession`] wraps two of them while one
//! takes over from the other. [`export`] writes filters as text, for routers that savnet does not run on.

mod ebpf;
pub mod export;
mod kernel;
mod nftables;
mod none;
mod reverse_path;
mod succession;

pub use ebpf::{Ebpf, Hook};
pub use nftables::Nftables;
pub use none::NoDataplane;
pub use succession::Succession;
