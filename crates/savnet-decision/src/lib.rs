//! SPA tables, the simplified decision process, and route reflection.
//!
//! Section numbers are those of draft-li-idr-savnet-intra-domain-bgp-00.

mod config;
mod conflicts;
mod edit;
mod export;
mod freshness;
mod gaps;
mod import;
mod index;
mod learned;
mod origins;
mod path;
mod paths;
mod peer;
mod speaker;
mod table;
mod twin;
mod unreadable;

pub use config::{PeerPolicy, Reporting, SpeakerConfig};
pub use freshness::{Freshness, Step, TableState};
pub use gaps::Gap;
pub use import::{Ignored, TooManyPrefixes};
pub use learned::{Learned, LearnedChange, Standing};
pub use origins::{MAX_ORIGINS, Presence};
pub use path::{Change, Selected};
pub use peer::PeerSummary;
pub use speaker::{MAX_PEERS, Speaker};
