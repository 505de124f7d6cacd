//! Ordered maps whose copies share what they have in common, and can be compared in time that
//! follows their difference. The route tables and the RPKI data are kept in these.

mod keys;
mod prefix_map;
mod shared_map;

pub(crate) use self::prefix_map::{OfFamily, PrefixMap};
pub(crate) use self::shared_map::SharedMap;
