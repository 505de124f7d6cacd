//! Routers and hosts in network namespaces, for `savnet lab` and the tests.
//!
//! [`Description::load`] reads a `lab.toml`, [`Lab::build`] makes its network, and [`Lab::run`] sends
//! its flows through each method and returns the [`Outcome`]. Where namespaces are not allowed,
//! [`run_on_loopback`] computes the outcome instead. Tests also use the parts on their own:
//! [`Namespace`], [`Router`], [`Speaker`], [`Sender`] and [`Receiver`].
//!
//! A lab leaves nothing on the host. A namespace has no name and lives as long as its value, a
//! process is killed when its value is dropped or its parent ends, and files go to a temporary
//! directory.

mod description;
mod lab;
mod loopback;
mod namespace;
mod outcome;
mod probe;
mod process;
mod router;
mod speaker;
mod trial;
mod wait;
mod wiring;

pub use description::Description;
pub use lab::Lab;
pub use loopback::run_on_loopback;
pub use namespace::{Isolation, Namespace};
pub use outcome::{Outcome, Row, Total};
pub use probe::{Receiver, Sender};
pub use process::Process;
pub use router::Router;
pub use speaker::{Speaker, SpeakerKind};
pub use wait::{stop_on_signals, wait_for, wait_for_signal};
