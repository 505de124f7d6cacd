//! The traffic that keeps a link working, and passes whatever its source.

use std::net::IpAddr;

/// Whether every data plane lets packets from this source pass, since Linux forwards none.
pub(crate) fn is_link_scope_source(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(source) if source.is_unicast_link_local() || source.is_unspecified())
}
