//! Why a connection to a cache ends.

use crate::rpki::{MAX_PROVIDERS, MAX_RECORDS};

/// Why a connection must end.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RtrError {
    /// Connect again at once, with this version.
    #[error("the cache speaks only RTR version {0}")]
    Downgrade(u8),
    #[error("the cache has no data yet")]
    NoData,
    /// The code and the text of the cache's Error Report.
    #[error("the cache reports error {0}: {1}")]
    Report(u16, String),
    #[error("the cache sent a malformed or unexpected PDU of type {0}")]
    Pdu(u8),
    #[error("the cache sent more than {MAX_RECORDS} records")]
    TooManyRecords,
    #[error("the cache sent more than {MAX_PROVIDERS} providers in one ASPA")]
    TooManyProviders,
    /// A record breaks a rule of the protocol, though it has a harmless reading.
    #[error("the cache sent {0}")]
    Irregular(String),
}

// The codes of an Error Report (RFC 8210 §12, and its successor).
pub(super) const CORRUPT_DATA: u16 = 0;
pub(super) const INTERNAL_ERROR: u16 = 1;
pub(super) const NO_DATA: u16 = 2;
pub(super) const UNSUPPORTED_VERSION: u16 = 4;
pub(super) const UNSUPPORTED_PDU_TYPE: u16 = 5;
pub(super) const UNEXPECTED_VERSION: u16 = 8;
pub(super) const PROVIDER_LIST_ERROR: u16 = 9;

/// An error, with the code of the Error Report that tells the cache of it.
pub(super) struct Refusal {
    pub(super) code: u16,
    pub(super) error: RtrError,
}

impl Refusal {
    pub(super) fn corrupt(pdu_type: u8) -> Self {
        Self { code: CORRUPT_DATA, error: RtrError::Pdu(pdu_type) }
    }
}
