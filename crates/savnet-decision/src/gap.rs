//! The reasons to think that some SPAs are missing.

use std::net::IpAddr;

use savnet_codec::RouterId;

use crate::{Ignored, TableState};

/// A party whose SPAs of one family we may not all have.
///
/// Two gaps are equal only if they are the same loss, so an operator who accepts one has accepted
/// no later one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Gap {
    /// A peer's table is incomplete, and we cannot tell whose SPAs would be in it.
    Table { peer: IpAddr, state: TableState },
    /// The connection to a peer does not carry the family.
    FamilyNotCarried { peer: IpAddr },
    /// A peer sent SPAs that we could not read. `serial` grows with each further one.
    Unreadable { peer: IpAddr, cause: Ignored, serial: u64 },
    /// A peer passes on SPAs under our router-id that are not ours, and that we must discard.
    RouterIdConflict { peer: IpAddr },
    /// Another router has used our router-id, and none of its SPAs reaches us now.
    Twin,
    /// We know of this router, but its SPAs do not all reach us now. `serial` grows with each
    /// further loss.
    Origin { origin: RouterId, presence: Presence, serial: u64 },
}

/// What has become of a known origin's presence SPA in one family.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Presence {
    /// A peer whose table is complete gives a live copy.
    Current,
    /// The SPA is current only through peers whose `accept_prefixes` leave out some of what another
    /// peer used to give.
    Filtered,
    /// Every copy is kept from a lost connection, or belongs to a table that is still arriving.
    Stale,
    /// We hold no copy of the SPA.
    #[default]
    Absent,
}
