//! All that one router decides: what is known, how completely, and so what is enforced.
//!
//! The [`Engine`] owns the SPA table, the feeds' data, the rules and the safety stage. It opens no
//! socket or file, and reads no clock. A driver creates it from a [`Setup`], gives it [`Event`]s and
//! [`Command`]s with the time, and takes [`Action`]s, UPDATEs, edits for the data plane, and
//! [reports](report).
//!
//! The daemon is one driver, `savnet plan` is another, and the simulation is a third.
//!
//! Three words recur. A *gap* is a reason to think that some SPAs, routes or RPKI records are
//! missing. A list that needs them is then *held*: it may permit more, but not deny more. An
//! *analysis* is one step of the inter-domain methods, which the driver runs on another thread.

mod analysis;
mod config;
mod engine;
mod event;
mod feeds;
mod gap_log;
mod knowledge;
mod methods;
mod peers;
pub mod report;
mod reporting;
mod setup;
mod words;

pub use analysis::{AnalysisJob, AnalysisResult};
pub use config::{Config, PeerConfig};
pub use engine::Engine;
pub use event::{Action, BmpNews, Command, Event, Refusal, Ticket};
pub use feeds::{Data, Delivery, SourceId};
pub use reporting::{Inquiry, InterfaceSurvey, NotFiltered, RoutesInquiry, Sessions};
pub use setup::{Inheritance, Memory, Setup};
// The daemon uses these to word its part of the status in the same way as the engine.
#[doc(hidden)]
pub use words::{family_name, few};
