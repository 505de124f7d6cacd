//! The reasons for which a list is held.

use std::fmt;

/// Why an interface's list does not tighten now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Hold {
    Startup,
    NewList,
    KernelTable,
    PeerTable,
    Analysis,
    FeedDoubtful,
    FeedAbsent,
    SuddenGrowth,
    Spas,
    Partner,
    CustomerRoutes,
}

impl Hold {
    /// Whether the hold is part of every start or reload, and so deserves no warning.
    pub(super) fn is_routine(self) -> bool {
        matches!(self, Self::Startup | Self::NewList | Self::KernelTable | Self::Analysis)
    }
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Startup => "a peer, a feed or the kernel has not sent its full table yet",
            Self::NewList => "the list is new, and its delay has not passed",
            Self::KernelTable => "only part of the kernel's routes could be read",
            Self::PeerTable => "a SAVNET peer's table is missing, stale or expired",
            Self::Analysis => "its list is being computed",
            Self::FeedDoubtful => "its routes or RPKI data may be incomplete",
            Self::FeedAbsent => "routes or RPKI data that it needs are missing",
            Self::SuddenGrowth => {
                "the blocklist would suddenly grow by the size of a /8 (IPv6: a /20) or more"
            }
            Self::Spas => "some router's SPAs may be missing",
            Self::Partner => "it is multi-homed, but no other link with its tag is known",
            Self::CustomerRoutes => {
                "it permits some of our own addresses, which a customer may be announcing"
            }
        })
    }
}
