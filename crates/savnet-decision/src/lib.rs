//! SPA tables, the simplified decision process, and route reflection.
//!
//! Section numbers are those of draft-li-idr-savnet-intra-domain-bgp-00.

mod config;
mod export;
mod freshness;
mod import;
mod path;
mod peer;
mod speaker;
mod table;

pub use config::{PeerPolicy, SpeakerConfig};
pub use freshness::{Freshness, Step, TableState};
pub use import::{Ignored, TooManyPrefixes};
pub use path::{Change, Selected};
pub use peer::PeerSummary;
pub use speaker::Speaker;
