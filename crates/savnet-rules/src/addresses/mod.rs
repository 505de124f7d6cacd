//! Sets of addresses. Unlike a list of prefixes, a set does not record where its addresses came from.

mod counts;
mod runs;
mod serialization;
mod set;
mod span;
mod span_map;

pub(crate) use counts::{PrefixCounts, covered};
pub use set::AddrSet;
pub use span::Span;
pub(crate) use span::default_routes;
pub(crate) use span_map::SpanMap;
