//! The BGP state machine of RFC 4271, and its tokio driver.
//!
//! [`Session`] opens no socket and reads no clock. [`net`] runs one on real sockets.

mod config;
mod connection;
pub mod net;
mod session;
mod status;

pub use config::SessionConfig;
pub use connection::{ConnectionId, Direction};
pub use session::{Action, Event, Session};
pub use status::{Failure, State, Status};
