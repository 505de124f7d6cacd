//! Where the rules' inputs come from.

pub mod kernel;
