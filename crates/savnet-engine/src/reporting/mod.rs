//! Builds the reports from the engine's state. Nothing here changes what is enforced.

mod explain;
mod feed_gaps;
mod gaps;
mod interfaces;
mod peers;
mod plan;
mod routes;
mod status;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use self::explain::{Inquiry, NotFiltered};
pub(crate) use self::feed_gaps::summarize as summarize_feed_gap;
pub use self::gaps::family_name;
pub use self::interfaces::InterfaceSurvey;
pub use self::routes::RoutesInquiry;

/// The state of each peer's session, which the driver has and the engine does not.
pub type Sessions = BTreeMap<IpAddr, savnet_session::Status>;

/// How many of a kind one screen has room for.
const FEW: usize = 5;

pub fn few(items: &[String], separator: &str) -> String {
    let shown = items[..items.len().min(FEW)].join(separator);
    if items.len() > FEW { format!("{shown} and {} more", items.len() - FEW) } else { shown }
}
