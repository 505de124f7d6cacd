//! What a router reports by BMP, once it is decoded.

use savnet_codec::{Afi, Asn, FamilySet, Update};

use super::Vrf;

/// A peer of the monitored router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PeerKey {
    /// The Peer Type of RFC 7854 §4.2.
    pub(super) kind: u8,
    pub(super) vrf: Vrf,
    pub(super) address: [u8; 16],
}

/// What a router reported. A [`Station`](super::Station) takes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BmpEvent {
    pub(super) peer: PeerKey,
    pub(super) asn: Asn,
    pub(super) report: Report,
}

impl BmpEvent {
    /// The AS of the peer, if this event only announces or withdraws routes.
    pub fn sender_of_routes(&self) -> Option<Asn> {
        matches!(self.report, Report::Routes { .. }).then_some(self.asn)
    }
}

/// Where in the router a table was taken. A Loc-RIB is after policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    BeforePolicy,
    AfterPolicy,
}

/// What a Peer Up says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Session {
    /// `None` if the OPENs are unreadable.
    pub(super) local_asn: Option<Asn>,
    /// By AFI: whether both sides offered unicast routes.
    pub(super) families: [bool; 2],
    /// Whether the session came up after the BMP connection, and so is not part of the first dump.
    pub(super) is_new: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Report {
    Up(Session),
    Down,
    Routes {
        update: Box<Update>,
        stage: Stage,
        /// The families in which the router leaves out the path identifiers that the peer sent.
        missing_path_ids: FamilySet,
    },
    EndOfRib(Afi, Stage),
    Warning(Warning),
}

/// Something that the operator should know about a peer's reports.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Warning {
    pub(super) text: String,
    pub(super) routes_may_be_missing: bool,
}
