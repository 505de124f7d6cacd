//! Sessions on real sockets, one tokio task each.

mod dial;
mod driver;
mod listener;
mod options;
mod streams;
mod transport;

pub use driver::{Outbox, Peer, PeerEvent, Reports};
pub use listener::Listener;
pub use transport::{Password, Transport};
