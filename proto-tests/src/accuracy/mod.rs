//! How much legitimate traffic each method blocks, and how much spoofing it stops, on an AS graph.
//! `docs/accuracy.md` has the method and the results.
//!
//! Build a [`World`], [`sample`](World::sample) its validating ASes, and [`study`](World::study)
//! those under some [`Setting`]s to get a [`Report`]. Every random choice is seeded.

mod graph;
mod report;
mod routing;
mod scenario;
mod study;
mod traffic;
mod validator;
mod world;

pub use self::report::{Outcome, Report};
pub use self::scenario::Setting;
pub use self::validator::METHODS;
pub use self::world::World;
