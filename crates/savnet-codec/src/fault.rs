//! The faults that an UPDATE can have without ending the connection (RFC 7606).

use crate::attributes::code;
use crate::{Dialect, SpaError};

/// A fault in an UPDATE that does not end the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("an SPA was ignored: {0}")]
    Spa(SpaError),
    #[error("attribute {0} was malformed or repeated, and was discarded")]
    AttributeDiscarded(u8),
    #[error("attribute {0} was malformed, so its routes were treated as withdrawn")]
    AttributeMalformed(u8),
    #[error("attribute {0} was missing, so its routes were treated as withdrawn")]
    AttributeMissing(u8),
    #[error(
        "an attribute ran past the end of the attribute list, so the routes were treated as withdrawn"
    )]
    AttributesOverrun,
    #[error("routes of AFI {0}, SAFI {1} were ignored, since that family was not negotiated")]
    Family(u16, u8),
}

impl Fault {
    /// Whether the UPDATE's routes count as withdrawn because of this fault.
    pub fn withdraws(&self, dialect: &Dialect) -> bool {
        if dialect.monitored {
            return matches!(
                self,
                Self::AttributeMalformed(code::AS_PATH) | Self::AttributesOverrun
            );
        }
        matches!(
            self,
            Self::AttributeMalformed(_) | Self::AttributeMissing(_) | Self::AttributesOverrun
        )
    }
}
