//! Where the rules' inputs come from: the kernel, BGP tables and the RPKI.

mod compression;
mod input;
pub mod kernel;
pub mod routes;
pub mod rpki;
mod shrinkage;

pub use input::{FileError, Progress, decode_text};
pub use shrinkage::Shrinkage;
