//! Builds the reports from the engine's state. Nothing here changes what is enforced.
//!
//! A source's problem says what is missing and what to do about it. The status puts the source's
//! name in front, so the message calls the source "it". Which lists are held as a result is a
//! problem of its own, because the operator can accept a loss that is still there.

mod explain;
mod feed_gaps;
mod holds;
mod interfaces;
mod peers;
mod plan;
mod remarks;
mod routes;
mod spa_gaps;
mod status;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use self::explain::{Inquiry, NotFiltered};
pub use self::interfaces::InterfaceSurvey;
pub use self::routes::RoutesInquiry;

/// The state of each peer's session, which the driver has and the engine does not.
pub type Sessions = BTreeMap<IpAddr, savnet_session::Status>;
