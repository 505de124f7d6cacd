//! The reports that do not come from the engine. Their JSON keys must not change.

use std::net::IpAddr;

use savnet_engine::report::Packets;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Drops {
    pub(crate) interfaces: Vec<InterfaceDrops>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceDrops {
    pub(crate) name: String,
    pub(crate) action: String,
    pub(crate) ipv4: Packets,
    pub(crate) ipv6: Packets,
    /// The most often denied source comes first.
    pub(crate) top_sources: Vec<DeniedSource>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DeniedSource {
    pub(crate) address: IpAddr,
    pub(crate) samples: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub(crate) valid: bool,
    pub(crate) warnings: Vec<String>,
}

/// The answer to a command that changes something.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Done {
    pub(crate) message: String,
}

impl From<&str> for Done {
    fn from(message: &str) -> Self {
        Self { message: message.into() }
    }
}
