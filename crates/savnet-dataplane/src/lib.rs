//! The implementations of [`savnet_rules::Dataplane`].

mod nftables;
mod none;

pub use nftables::Nftables;
pub use none::NoDataplane;
