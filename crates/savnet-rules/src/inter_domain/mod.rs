//! The methods for external interfaces, and the routes and RPKI data from which they work.
//!
//! A [`Tracker`] finds what has changed in the [`Evidence`], and passes each route and record to the
//! [`state`]. The state keeps counts from which sets of ASes follow, and marks the addresses that a
//! change concerns. Only those addresses are evaluated again. An [`Analysis`] is a tracker that is
//! used once.
//!
//! All that is particular to one method is in its module under [`methods`].

mod analysis;
mod case;
mod definition;
mod evidence;
mod graph;
mod index;
mod lists;
mod marks;
mod methods;
mod neighbors;
mod paths;
mod progress;
mod routes;
mod rpki;
mod selection;
mod state;
mod summary;
mod tables;
mod tracker;
mod validity;

pub use self::analysis::Analysis;
pub(crate) use self::definition::MethodSettings;
pub use self::definition::RouteNeeds;
pub use self::evidence::{Evidence, FeedState};
pub use self::lists::Lists;
pub(crate) use self::lists::{MethodList, MethodLists};
pub use self::methods::{BiconeSettings, Method};
pub use self::paths::Path;
pub use self::progress::Progress;
pub use self::routes::{RibId, Routes};
pub use self::rpki::{Authorization, AuthorizationKind, Rpki};
pub use self::summary::{Extent, Summary};
pub use self::tracker::Tracker;
