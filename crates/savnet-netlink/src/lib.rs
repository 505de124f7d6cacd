//! A blocking netlink socket, with attributes that are read only when asked for.
//!
//! The typed netlink crates have no nftables counters, limits or FIB lookups, and decode every
//! attribute of a link or route although we need a handful. So this sits on their socket and
//! their attribute framing, and each user names the few attributes that it needs.
//!
//! Build requests with a [`Writer`], and send them with [`Socket::execute`] or [`Socket::dump`].
//! Each reply is a [`Message`], and [`Message::split`] gives its header and its [`Attributes`].

mod read;
mod socket;
mod write;

pub use read::{Attributes, Message, malformed};
pub use socket::Socket;
pub use write::Writer;
