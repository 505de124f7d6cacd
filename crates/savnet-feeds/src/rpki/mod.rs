//! Validated RPKI data: from a cache by RTR, and from a validator's export.

mod csv;
mod export;
mod fields;
mod file;
mod json;
mod merger;
mod rtr;
mod slurm;

pub use self::export::Export;
pub use self::merger::{Merger, merge};
pub use self::rtr::{RtrAttempts, RtrClient, RtrError, RtrTimers};
pub use self::slurm::Slurm;

/// The most authorizations and providers in one source. Today's RPKI has under a million.
const MAX_RECORDS: usize = 10_000_000;
/// The most providers in one ASPA. This many fill an RTR PDU of 64 KiB.
const MAX_PROVIDERS: usize = 16_380;
