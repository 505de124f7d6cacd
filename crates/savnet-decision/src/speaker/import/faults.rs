//! Keeps a note of each SPA that could not be read, since it is missing from the peer's table.

use ipnet::IpNet;
use savnet_codec::{Afi, Fault, Nlri, SpaKey, UnreadableSpa};

use super::Import;
use crate::Ignored;
use crate::unreadable::RouteId;

impl Import<'_> {
    pub(super) fn note_bad_attributes(&mut self, routes: &Nlri, fault: Fault) {
        match (routes, self.speaker.config.vpn) {
            (&Nlri::Spa(afi, ref spas), _) => {
                for spa in spas {
                    self.note_unreadable(afi, RouteId::Spa(spa.key), Some(spa.key), fault);
                }
            }
            (Nlri::Vpn(_, routes), Some(vpn)) => {
                // The bad attribute may be the one with the route target.
                for &route in routes {
                    if vpn.marks_spa(self.attributes) || vpn.key(route).is_some() {
                        self.note_unreadable_vpn(route, fault);
                    }
                }
            }
            _ => {}
        }
    }

    pub(super) fn note_bad_tlv(&mut self, tlv: UnreadableSpa) {
        let UnreadableSpa { afi, key, withdrawal, error, .. } = tlv;
        let id = key.map_or(RouteId::Unknown, RouteId::Spa);
        // A withdrawal repeats the TLV, so the withdrawal of an unreadable SPA is unreadable too.
        if withdrawal
            && let Some(key) = key
            && self.held(key).is_none()
        {
            self.clear_unreadable(id, key.prefix);
        } else {
            self.note_unreadable(afi, id, key, Fault::Spa(error));
        }
    }

    pub(super) fn note_unreadable(
        &mut self,
        afi: Afi,
        id: RouteId,
        key: Option<SpaKey>,
        fault: Fault,
    ) {
        // An SPA outside `accept_prefixes` would have been discarded anyway.
        if key.is_some_and(|key| !key.is_presence() && !self.sender().accepts(key.prefix)) {
            return;
        }
        // The origin must still count as missing after the reflector withdraws this SPA.
        if let Some(presence) = key.filter(SpaKey::is_presence) {
            self.speaker.expect_origin(presence.origin);
        }
        self.sender().unreadable[afi as usize].insert(id, Ignored::Fault(fault));
    }

    pub(super) fn clear_unreadable(&mut self, id: RouteId, prefix: IpNet) {
        self.sender().unreadable[Afi::of(prefix) as usize].remove(id);
    }

    pub(super) fn clear_all_unreadable(&mut self, routes: &Nlri) {
        match routes {
            Nlri::Spa(_, spas) => {
                for spa in spas {
                    self.clear_unreadable(RouteId::Spa(spa.key), spa.key.prefix);
                }
            }
            Nlri::Vpn(_, routes) => {
                for &route in routes {
                    self.clear_unreadable(route.into(), route.prefix);
                }
            }
            _ => {}
        }
    }
}
