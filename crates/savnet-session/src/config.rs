//! What a session is told about itself and its peer.

use std::time::Duration;

use savnet_codec::{Asn, Capabilities, Dialect, FamilySet, GracefulRestart, Open, RouterId, Safi};

/// How long we ask a peer to keep our routes while we are away, in seconds.
const RESTART_TIME: u16 = 3600;

/// The settings of one session. Start from [`SessionConfig::new`], and change what differs.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionConfig {
    pub local_asn: Asn,
    pub router_id: RouterId,
    pub peer_asn: Asn,
    pub families: FamilySet,
    pub savnet_safi: u8,
    /// In seconds: 0, or at least 3.
    pub hold_time: u16,
    /// How long the peer may read nothing that we send before we close the connection. `None` means
    /// the default of RFC 9687.
    pub send_hold_time: Option<Duration>,
    /// How long a stock reflector should keep our VPN routes past the restart time (RFC 9494).
    pub stale_time: Duration,
    /// Wait for the peer to dial.
    pub passive: bool,
    /// For how long after the session is made this speaker counts as restarting (RFC 4724 §3). The
    /// period also ends when the session is first established. Use zero for a session that a
    /// running speaker adds.
    pub restart_period: Duration,
}

impl SessionConfig {
    /// An iBGP session for the SAVNET SAFI.
    pub fn new(asn: Asn, router_id: RouterId) -> Self {
        Self {
            local_asn: asn,
            router_id,
            peer_asn: asn,
            families: FamilySet::dual_stack([Safi::Savnet]),
            savnet_safi: Dialect::default().savnet_safi,
            hold_time: 90,
            send_hold_time: None,
            stale_time: Duration::from_secs(24 * 3600),
            passive: false,
            restart_period: Duration::MAX,
        }
    }

    /// How messages are read until the peer's OPEN has arrived.
    pub(crate) fn dialect(&self) -> Dialect {
        let mut dialect = Dialect::default();
        dialect.savnet_safi = self.savnet_safi;
        dialect
    }

    pub(crate) fn send_hold_time(&self, hold_time: u16) -> Duration {
        let recommended = Duration::from_secs((2 * u64::from(hold_time)).max(8 * 60));
        self.send_hold_time.unwrap_or(recommended)
    }

    pub(crate) fn open(&self, restarting: bool) -> Open {
        let only = |safi| self.families.intersection(FamilySet::dual_stack([safi]));
        let mut offer = Capabilities::default();
        offer.families = Some(self.families);
        offer.route_refresh = true;
        offer.enhanced_refresh = true;
        offer.extended_messages = true;
        offer.four_octet_as = true;
        offer.add_path.receive = only(Safi::Unicast);
        // The rules outlive the process, so forwarding state is always preserved.
        offer.graceful_restart = Some(GracefulRestart {
            restarting,
            notifications: true,
            restart_time: RESTART_TIME,
            forwarding: self.families,
        });
        if self.families.has(Safi::Vpn) {
            let seconds = self.stale_time.as_secs().try_into().unwrap_or(u32::MAX);
            offer.long_lived_restart = Some((only(Safi::Vpn), seconds));
        }
        Open {
            asn: self.local_asn,
            hold_time: self.hold_time,
            router_id: self.router_id,
            capabilities: offer,
        }
    }
}
