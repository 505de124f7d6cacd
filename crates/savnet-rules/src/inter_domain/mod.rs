//! The methods that work from BGP routes and RPKI data, and the tables that hold those.

mod paths;
mod routes;

pub use paths::Path;
pub use routes::{RibId, Routes};
