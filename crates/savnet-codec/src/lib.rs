//! BGP messages, path attributes and the SPA NLRI: bytes to values and back.
//!
//! # Where to start
//!
//! [`Message::decode`] reads a message, and a [`Packer`] writes UPDATEs that announce or withdraw
//! [`Spa`]s. Both need the connection's [`Dialect`], which [`Negotiated::between`] derives from the
//! two OPENs. The crate does no I/O; `savnet-session` runs the connection.
//!
//! `examples/update.rs` builds an UPDATE, prints its bytes, and reads its SPAs back:
//!
//! ```text
//! cargo run -p savnet-codec --example update
//! ```
//!
//! "The draft" in these pages is draft-li-idr-savnet-intra-domain-bgp-00.
//!
//! # Errors
//!
//! Decoding has three outcomes, as in RFC 7606. A good message becomes a [`Message`]. A message
//! with a bad part becomes a [`Message`] without that part, and lists what was left out in
//! [`Update::faults`]. A message that cannot be trusted at all becomes the [`Notification`] that
//! ends the connection.

mod as_path;
mod attributes;
mod community;
mod dialect;
mod family;
mod fault;
mod header;
mod ids;
mod message;
mod negotiated;
mod nlri;
mod notification;
mod open;
mod pack;
mod refresh;
mod spa;
mod update;
mod vpn;
pub mod wire;

pub use as_path::{AsPath, Segment, SegmentKind};
pub use attributes::{Aggregator, Attributes, OpaqueAttribute, Origin};
pub use community::{Community, ExtendedCommunity, LargeCommunity};
pub use dialect::Dialect;
pub use family::{Afi, Family, FamilySet, Safi};
pub use fault::Fault;
pub use header::HEADER_LEN;
pub use ids::{Asn, ParseError, RouterId};
pub use message::Message;
pub use negotiated::Negotiated;
pub use nlri::{Nlri, UnicastRoute, VpnRoute};
pub use notification::{ErrorCode, Notification};
pub use open::{AddPath, Capabilities, GracefulRestart, Open};
pub use pack::{AttributesTooLong, Packer};
pub use refresh::{RefreshKind, RouteRefresh};
pub use spa::{Miig, Spa, SpaError, SpaKey, Tag};
pub use update::{UnreadableSpa, Update};
pub use vpn::VpnConvention;
