//! Where the rules' inputs come from.

pub mod kernel;
mod unicast;

pub use unicast::UnicastTable;
