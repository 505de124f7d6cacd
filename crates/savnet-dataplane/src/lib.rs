//! The implementations of [`savnet_rules::Dataplane`].

mod ebpf;
mod kernel;
mod nftables;
mod none;
mod reverse_path;
mod succession;

pub use ebpf::{Ebpf, Hook};
pub use nftables::Nftables;
pub use none::NoDataplane;
pub use succession::Succession;
