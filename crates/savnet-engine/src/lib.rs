//! All that one router decides: what is known, how completely, and so what is enforced.
//!
//! The [`Engine`] owns the SPA table, the feeds' data, the rules and the safety stage. It opens no
//! socket or file, and reads no clock. A driver gives it [`Event`]s and [`Command`]s with the time,
//! and takes [`Action`]s, UPDATEs, edits for the data plane, and [reports](report).
//!
//! The daemon is one driver, `savnet plan` is another, and the simulation is a third.

mod analyst;
mod config;
mod engine;
mod event;
mod feeds;
mod journal;
mod knowledge;
mod peers;
pub mod report;
mod reporting;
mod setup;
mod study;

pub use analyst::{AnalysisJob, AnalysisResult};
pub use config::{Config, PeerConfig};
pub use engine::Engine;
pub use event::{Action, BmpNews, Command, Event, Refusal, Ticket};
pub use feeds::{Data, Delivery, SourceId};
pub use reporting::{Inquiry, InterfaceSurvey, NotFiltered, RoutesInquiry, Sessions};
// The daemon words its share of the status as the engine does.
#[doc(hidden)]
pub use reporting::{family_name, few};
pub use setup::{Inheritance, Memory, Setup};
