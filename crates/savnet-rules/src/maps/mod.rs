//! Ordered maps whose copies share what they have in common. Comparing two copies takes time in
//! proportion to their difference. The route tables and the RPKI data are kept in these.

mod keys;
mod prefix_map;
mod shared_map;

pub(crate) use self::prefix_map::{OfFamily, PrefixMap};
pub(crate) use self::shared_map::SharedMap;
