//! BGP messages, path attributes and the SPA NLRI: bytes to values and back.
//!
//! Decoding has three outcomes, as in RFC 7606. A good message becomes a [`Message`]. A message
//! with a bad part becomes a [`Message`] without that part, and lists what was left out in
//! [`Update::faults`]. A message that cannot be trusted at all becomes the [`Notification`] that
//! ends the connection.

mod as_path;
mod attributes;
mod community;
mod family;
mod ids;
mod message;
mod negotiated;
mod nlri;
mod notification;
mod open;
mod pack;
mod spa;
mod update;
mod vpn;
pub mod wire;

pub use as_path::{AsPath, Segment, SegmentKind};
pub use attributes::{Aggregator, Attributes, OpaqueAttribute, Origin};
pub use community::{Community, ExtendedCommunity, LargeCommunity};
pub use family::{Afi, Dialect, Family, FamilySet, Safi};
pub use ids::{Asn, ParseError, RouterId};
pub use message::{HEADER_LEN, Message, RefreshKind, RouteRefresh};
pub use negotiated::Negotiated;
pub use nlri::{Nlri, UnicastRoute, VpnRoute};
pub use notification::{ErrorCode, Notification};
pub use open::{AddPath, Capabilities, GracefulRestart, Open};
pub use pack::{AttributesTooLong, Packer};
pub use spa::{Miig, Spa, SpaError, SpaKey, Tag};
pub use update::{Fault, UnreadableSpa, Update};
pub use vpn::VpnConvention;
