//! Simulates networks of savnet routers under virtual time. `docs/testing.md` states the properties
//! that are checked, and their assumptions.
//!
//! Each savnet is the real engine with the real BGP state machine, and they exchange real bytes. The
//! kernel, TCP and the stock reflectors are models. A [`Truth`](truth::Truth) says who legitimately
//! sends what, and a [`Judge`](judge::Judge) compares each router's kernel with it after every step.
//! Neither uses the rule code.
//!
//! [`run`] simulates one network from a seed, and [`run_feeds`] one router with its feeds.
//! [`count_updates`] measures a network without faults. The `simulate` program runs many seeds.
//!
//! This is a test tool, and not part of the product's interface.

mod daemon;
mod faults;
mod feeds;
mod judge;
mod layout;
mod network;
mod paths;
mod scale;
mod settings;
mod stock;
mod trial;
mod truth;
mod wires;

pub use feeds::run_feeds;
pub use layout::{Layout, Shape};
pub use scale::{Counts, count_updates};
pub use trial::{Failure, Figures, run};

/// A router or a reflector, by its number in the layout.
type Node = usize;

/// How a property was broken, in words.
type Violation = String;
