//! What the decision process is told about this router and its peers.

use std::time::Duration;

use ipnet::IpNet;
use savnet_codec::{Community, RouterId, VpnConvention};

/// The settings that apply to all peers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpeakerConfig {
    pub router_id: RouterId,
    pub cluster_id: RouterId,
    /// When not empty, only SPAs that carry one of these may be blocked at the border (§5.2).
    pub block_communities: Vec<Community>,
    pub vpn: Option<VpnConvention>,
    /// How long a lost peer's SPAs stay.
    pub stale_time: Duration,
    /// How long our End-of-RIB waits for the tables that we pass on, and how long a peer that
    /// sends no End-of-RIB may take to send its table.
    pub startup_wait: Duration,
    /// How long SPAs that we do not advertise may come back under our router-id, before we take
    /// them for another router's.
    pub conflict_delay: Duration,
    pub reporting: Reporting,
}

/// Which changes a speaker collects for its caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reporting {
    /// For [`drain_changes`](crate::Speaker::drain_changes).
    Selected,
    /// For [`drain_learned`](crate::Speaker::drain_learned).
    Learned,
    Nothing,
}

impl SpeakerConfig {
    pub fn new(router_id: RouterId) -> Self {
        Self {
            router_id,
            cluster_id: router_id,
            block_communities: Vec::new(),
            vpn: None,
            stale_time: Duration::from_secs(24 * 3600),
            startup_wait: Duration::from_secs(120),
            conflict_delay: Duration::from_secs(5),
            reporting: Reporting::Selected,
        }
    }
}

/// The settings of one peer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerPolicy {
    /// False for a peer that only sends unicast routes. Nothing then waits for its SPA table.
    pub exchanges_spas: bool,
    pub reflector_client: bool,
    pub max_prefixes: usize,
    /// When not empty, the peer's SPAs must lie inside these.
    pub accept_prefixes: Vec<IpNet>,
    /// Send a next hop with SPAs, against the advice of §4.3.2.
    pub send_next_hop: bool,
}

impl Default for PeerPolicy {
    fn default() -> Self {
        Self {
            exchanges_spas: true,
            reflector_client: false,
            max_prefixes: 10_000_000,
            accept_prefixes: Vec::new(),
            send_next_hop: false,
        }
    }
}
