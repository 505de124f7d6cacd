//! What the engine is told by the operator.

use std::net::IpAddr;
use std::time::Duration;

use savnet_codec::Safi;
use savnet_decision::{PeerPolicy, SpeakerConfig};
use savnet_feeds::routes::Vrf;
use savnet_rules::{Policy, SafetyConfig};
use savnet_session::SessionConfig;
use savnet_session::net::Transport;

use crate::SourceId;

/// The configuration of one router.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The interfaces, and how the list of each is made.
    pub policy: Policy,
    /// How SPAs are exchanged and reflected.
    pub speaker: SpeakerConfig,
    /// The delays before a list tightens.
    pub safety: SafetyConfig,
    /// The BGP peers.
    pub peers: Vec<PeerConfig>,
    /// The files and caches that the driver reads.
    pub sources: Vec<SourceId>,
    /// The routers that must report by BMP. Empty if the driver does not listen for BMP.
    pub bmp_routers: Vec<IpAddr>,
    /// Which of a BMP router's tables is read.
    pub bmp_vrf: Vrf,
    /// Whether the route feeds must have the kernel's BGP routes.
    pub check_kernel: bool,
    /// How long the route files may stay unchanged before they expire. Zero means no limit.
    pub routes_max_age: Duration,
    /// How long an RPKI cache's data may stay unchanged before it expires. Zero means no limit.
    pub cache_max_age: Duration,
}

impl Config {
    /// A router with the default timers, and no peer or feed.
    pub fn new(policy: Policy) -> Self {
        let mut speaker = SpeakerConfig::new(policy.router_id);
        speaker.block_communities = policy.block_communities.clone();
        Self {
            policy,
            speaker,
            safety: SafetyConfig::default(),
            peers: Vec::new(),
            sources: Vec::new(),
            bmp_routers: Vec::new(),
            bmp_vrf: Vrf::default(),
            check_kernel: true,
            routes_max_age: Duration::from_secs(30 * 24 * 3600),
            cache_max_age: Duration::from_secs(24 * 3600),
        }
    }

    pub(crate) fn has_spa_peer(&self) -> bool {
        self.peers.iter().any(|peer| peer.policy.exchanges_spas)
    }

    pub(crate) fn originates_spas(&self) -> bool {
        self.has_spa_peer() && self.policy.originates_spas()
    }

    /// Whether a `unicast` peer, a BMP router or a route file is configured.
    pub fn has_route_feed(&self) -> bool {
        self.peers.iter().any(|peer| peer.session.families.has(Safi::Unicast))
            || !self.bmp_routers.is_empty()
            || self.sources.iter().any(|source| matches!(source, SourceId::RouteFiles(_)))
    }

    /// Whether an RPKI cache, an RPKI file or a SLURM file is configured.
    pub fn has_rpki(&self) -> bool {
        self.sources.iter().any(|source| !matches!(source, SourceId::RouteFiles(_)))
    }
}

/// The configuration of one BGP peer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerConfig {
    /// The session's settings. The engine sets `stale_time` and `restart_period` when it starts the
    /// session.
    pub session: SessionConfig,
    /// How the TCP connection is made.
    pub transport: Transport,
    /// What is accepted from the peer, and what is passed on to it.
    pub policy: PeerPolicy,
}

impl PeerConfig {
    /// Sets `policy.exchanges_spas` by the session's families.
    pub fn new(session: SessionConfig, transport: Transport, mut policy: PeerPolicy) -> Self {
        policy.exchanges_spas = session.families.carries_spas();
        Self { session, transport, policy }
    }

    /// The peer's address, by which events, actions and reports name it.
    pub fn address(&self) -> IpAddr {
        self.transport.remote.ip()
    }
}
