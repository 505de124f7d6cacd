//! SPA tables, the simplified decision process, and route reflection.
//!
//! A [`Speaker`] holds all of it, and opens no socket and reads no clock. The caller gives it each
//! peer's session events and this router's own SPAs. In return it gives the UPDATEs for each peer,
//! the [`Learned`] SPAs for the rules, and the [`Gap`]s that say whose SPAs may be missing.
//!
//! Section numbers are those of draft-li-idr-savnet-intra-domain-bgp-00.

mod carrier;
mod config;
mod conflicts;
mod export;
mod freshness;
mod gap;
mod ignored;
mod index;
mod learned;
mod origins;
mod packed_prefix;
mod path;
mod paths;
mod peer;
mod speaker;
mod table;
mod twin;
mod unreadable;

pub use config::{PeerPolicy, Reporting, SpeakerConfig};
pub use freshness::{Freshness, Step, TableState};
pub use gap::{Gap, Presence};
pub use ignored::{Ignored, TooManyPrefixes};
pub use learned::{Learned, LearnedChange, Standing};
pub use origins::MAX_ORIGINS;
pub use path::{Change, Selected};
pub use peer::PeerSummary;
pub use speaker::{MAX_PEERS, Speaker};
