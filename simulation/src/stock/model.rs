//! The ways in which stock reflectors differ, and in which they can be set up wrongly.

use std::time::Duration;

use fastrand::Rng;
use savnet_codec::{
    Afi, Attributes, Capabilities, Family, FamilySet, GracefulRestart, Open, RouterId, Safi,
};

use super::rib::Grace;
use crate::settings::ASN;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restart {
    /// A lost client's routes go at once.
    None,
    /// The routes stay unmarked for the client's restart time (RFC 4724).
    Graceful,
    /// After that they stay marked, for the client's long-lived stale time (RFC 9494).
    LongLived,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Defect {
    NoIpv6,
    StripsLargeCommunities,
    StripsExtendedCommunities,
    StripsPlainCommunities,
    StripsAllCommunities,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Model {
    pub(crate) restart: Restart,
    /// Whether routes also stay after a NOTIFICATION (RFC 8538). BIRD 2.0's do not.
    pub(crate) notification_bit: bool,
    /// GoBGP sends none unless graceful restart is on.
    pub(crate) sends_end_of_rib: bool,
    /// FRR sends a client its own routes too.
    pub(crate) echoes: bool,
    /// Whether the reflector also carries a real VPN's route with two labels.
    pub(crate) has_label_stack: bool,
    pub(crate) defect: Option<Defect>,
}

impl Defect {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let all = [
            Self::NoIpv6,
            Self::StripsLargeCommunities,
            Self::StripsExtendedCommunities,
            Self::StripsPlainCommunities,
            Self::StripsAllCommunities,
        ];
        rng.choice(all).unwrap()
    }
}

impl Model {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let restart = rng.choice([Restart::None, Restart::Graceful, Restart::LongLived]).unwrap();
        Self {
            restart,
            notification_bit: rng.bool(),
            sends_end_of_rib: restart != Restart::None || rng.bool(),
            echoes: rng.bool(),
            has_label_stack: rng.u8(..4) == 0,
            defect: None,
        }
    }

    pub(crate) fn carries(&self, afi: Afi) -> bool {
        afi == Afi::Ipv4 || self.defect != Some(Defect::NoIpv6)
    }

    /// Whether an SPA that has passed through can no longer be read.
    pub(crate) fn garbles(&self) -> bool {
        self.defect.is_some_and(|defect| {
            !matches!(defect, Defect::NoIpv6 | Defect::StripsPlainCommunities)
        })
    }

    pub(crate) fn strips_stale_mark(&self) -> bool {
        matches!(self.defect, Some(Defect::StripsPlainCommunities | Defect::StripsAllCommunities))
    }

    pub(super) fn strip(&self, attributes: &mut Attributes) {
        let strips =
            |kind| self.defect == Some(kind) || self.defect == Some(Defect::StripsAllCommunities);
        if strips(Defect::StripsLargeCommunities) {
            attributes.large_communities.clear();
        }
        if strips(Defect::StripsExtendedCommunities) {
            attributes.extended_communities.clear();
        }
        if strips(Defect::StripsPlainCommunities) {
            attributes.communities.clear();
        }
    }

    /// How long the reflector keeps the routes of a client that offers these capabilities.
    pub(super) fn grace(&self, offer: &Capabilities) -> Grace {
        let mut grace = Grace::default();
        if self.restart != Restart::None
            && let Some(restart) = offer.graceful_restart
        {
            grace.unmarked = Duration::from_secs(restart.restart_time.into());
        }
        if self.restart == Restart::LongLived
            && let Some((_, seconds)) = offer.long_lived_restart
        {
            grace.marked = Duration::from_secs(seconds.into());
        }
        grace
    }

    pub(super) fn open(&self, router_id: RouterId) -> Open {
        let carried = Afi::ALL.into_iter().filter(|&afi| self.carries(afi));
        let families: FamilySet = carried.map(|afi| Family::new(afi, Safi::Vpn)).collect();
        let mut capabilities = Capabilities::default();
        capabilities.families = Some(families);
        capabilities.four_octet_as = true;
        capabilities.graceful_restart =
            (self.restart != Restart::None).then_some(GracefulRestart {
                restarting: false,
                notifications: self.notification_bit,
                restart_time: 120,
                forwarding: families,
            });
        capabilities.long_lived_restart =
            (self.restart == Restart::LongLived).then_some((families, 86_400));
        Open { asn: ASN, hold_time: 180, router_id, capabilities }
    }
}
