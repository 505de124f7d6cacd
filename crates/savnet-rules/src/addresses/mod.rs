//! Sets of addresses. Prefixes say where an address came from; these say only which are in.

mod counts;
mod runs;
mod serialization;
mod set;
mod span;
mod span_map;

pub(crate) use counts::{PrefixCounts, covered};
pub use set::AddrSet;
pub use span::Span;
pub(crate) use span::whole_space;
pub(crate) use span_map::SpanMap;
