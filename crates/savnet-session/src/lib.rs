//! The BGP state machine of RFC 4271, and its tokio driver.
//!
//! [`Session`] opens no socket and reads no clock. [`net`] runs one on real sockets.
//!
//! # Where to start
//!
//! Give a [`SessionConfig`] to [`net::Peer::spawn`], and read the [`net::PeerEvent`]s that it
//! reports. `Up` brings the outbox for the UPDATEs that you write with `savnet-codec`. To accept
//! connections too, add a [`net::Listener`]. Without tokio, drive a [`Session`] yourself.
//!
//! `examples/speaker.rs` is a minimal SAVNET speaker. Without arguments it runs two speakers against
//! each other on loopback. With an address, and the peer's AS number if that is not 64500, it dials
//! that peer and prints the SPAs that it receives:
//!
//! ```text
//! cargo run -p savnet-session --example speaker
//! cargo run -p savnet-session --example speaker -- 192.0.2.1:1790 64500
//! ```

mod config;
mod connection;
pub mod net;
mod session;
mod status;

pub use config::SessionConfig;
pub use connection::{ConnectionId, Direction};
pub use session::{Action, Event, Session};
pub use status::{Failure, State, Status};
