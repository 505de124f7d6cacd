//! Why a peer's routes were not accepted.

use savnet_codec::Fault;

/// Why something in a peer's UPDATE was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Ignored {
    #[error(transparent)]
    Fault(Fault),
    #[error("an SPA was ignored: it has our router-id, which another router must be using")]
    RouterIdConflict,
    #[error("an SPA was ignored: its prefix is outside the peer's accept_prefixes")]
    NotAccepted,
}

/// A peer sent more than its `max_prefixes`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the peer sent more prefixes than max_prefixes allows")]
pub struct TooManyPrefixes;
