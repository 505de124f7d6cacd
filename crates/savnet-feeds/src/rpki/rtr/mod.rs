//! A client for the RPKI-to-Router protocol, versions 0 to 2 (RFC 6810, RFC 8210 and its successor).
//!
//! The client opens no socket and reads no clock. A transfer counts only at its End of Data.

mod attempts;
mod client;
mod error;
mod pdu;
mod records;

pub use self::attempts::RtrAttempts;
pub use self::client::RtrClient;
pub use self::error::RtrError;
pub use self::pdu::RtrTimers;
