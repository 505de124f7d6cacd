//! What a session tells the operator.

use std::fmt;
use std::time::Instant;

use savnet_codec::{Asn, ErrorCode, FamilySet, Negotiated, Notification, RouterId, Safi};

/// The states of RFC 4271 §8.2.2, in the order in which a session passes through them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    #[default]
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Idle => "idle",
            Self::Active => "active",
            Self::Connect => "connect",
            Self::OpenSent => "opensent",
            Self::OpenConfirm => "openconfirm",
            Self::Established => "established",
        })
    }
}

/// Why a connection ended, or never began.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    #[error("{0}")]
    Transport(String),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer sent: {0}")]
    Received(Notification),
    #[error("we sent: {0}")]
    Sent(Notification),
    #[error(
        "we closed the connection without a NOTIFICATION, so that the peer keeps our SPAs: {0}"
    )]
    ClosedSilently(Notification),
    #[error("the peer is in {found}, but is configured as {expected}")]
    WrongAsn { found: Asn, expected: Asn },
    #[error("the peer's router-id is {0}, but it must not be zero or the same as ours")]
    BadIdentifier(RouterId),
    #[error("the peer has no address family in common with us; we offer {}", safi_names(*.0))]
    NoCommonFamily(FamilySet),
}

fn safi_names(families: FamilySet) -> String {
    let offered = Safi::ALL.into_iter().filter(|&safi| families.has(safi));
    offered.map(|safi| safi.to_string()).collect::<Vec<_>>().join(", ")
}

impl Failure {
    pub(crate) fn sent(notification: impl Into<Notification>) -> Self {
        Self::Sent(notification.into())
    }

    pub(crate) fn is_misconfiguration(&self) -> bool {
        matches!(self, Self::WrongAsn { .. } | Self::BadIdentifier(_) | Self::NoCommonFamily(_))
    }

    pub(crate) fn is_transport(&self) -> bool {
        matches!(self, Self::Transport(_) | Self::Closed)
    }

    pub(crate) fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Received(notification) | Self::Sent(notification) => Some(notification.code),
            _ => None,
        }
    }
}

/// The state and counters of a session at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    pub state: State,
    /// The terms, and when they took effect, while the session is established.
    pub established: Option<(Negotiated, Instant)>,
    pub times_established: u64,
    pub updates_received: u64,
    /// Why the last session ended, or why none could be established.
    pub last_failure: Option<Failure>,
    /// Why the latest attempt to connect failed, if `last_failure` holds a more useful cause.
    pub later_failure: Option<Failure>,
}
