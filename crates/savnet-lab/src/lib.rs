//! Routers and hosts in network namespaces, for `savnet lab` and the tests.
//!
//! Nothing here has a name on the host. A namespace lives as long as its value, a process is killed
//! with its value or its parent, and files go to a temporary directory.

mod description;
mod lab;
mod loopback;
mod namespace;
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
pub use probe::{Receiver, Sender};
pub use process::Process;
pub use router::Router;
pub use speaker::{Speaker, SpeakerKind};
pub use trial::{Outcome, Row, Total};
pub use wait::{stop_on_signals, wait_for, wait_for_signal};
