//! Links, addresses and routes, read by netlink and followed as they change.
//!
//! The [`Watcher`] turns netlink messages into events and applies them to a view of the kernel's
//! tables. The view counts the facts that its routes and addresses yield, and reports each
//! [`Change`]. When the view may differ from the kernel, a dump fills a new view that replaces it.

mod addresses;
mod ask;
mod bgp_sample;
mod change;
mod dump;
mod event;
mod facts;
mod links;
mod nexthops;
mod parse;
mod policy_routing;
mod reverse_path;
mod route_table;
mod scope;
#[cfg(test)]
mod tests;
mod view;
mod watcher;

pub use self::ask::{RouteTo, route_to};
pub use self::change::Change;
#[doc(hidden)]
pub use self::watcher::replay;
pub use self::watcher::{Health, Watcher};
