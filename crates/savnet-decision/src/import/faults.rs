//! Keeps a note of each SPA that could not be read, since the peer's table lacks it.

use ipnet::IpNet;
use savnet_codec::{Afi, Fault, Nlri, SpaKey, UnreadableSpa};

use super::{Ignored, Import};
use crate::unreadable::Name;

impl Import<'_> {
    pub(super) fn note_bad_attributes(&mut self, routes: &Nlri, fault: Fault) {
        match (routes, self.speaker.config.vpn) {
            (&Nlri::Spa(afi, ref spas), _) => {
                for spa in spas {
                    self.note_unreadable(afi, Name::Spa(spa.key), Some(spa.key), fault);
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

    pub(super) fn note_bad_tlv(
        &mut self,
        UnreadableSpa { afi, key, withdrawal, error, .. }: UnreadableSpa,
    ) {
        match key {
            // A withdrawal repeats the TLV, so that of an unreadable SPA is unreadable too.
            Some(key) if withdrawal && self.held(key).is_none() => {
                self.clear_unreadable(Name::Spa(key), key.prefix)
            }
            _ => self.note_unreadable(
                afi,
                key.map_or(Name::Unknown, Name::Spa),
                key,
                Fault::Spa(error),
            ),
        }
    }

    pub(super) fn note_unreadable(
        &mut self,
        afi: Afi,
        name: Name,
        key: Option<SpaKey>,
        fault: Fault,
    ) {
        // We would have discarded it anyway.
        if key.is_some_and(|key| !key.is_presence() && !self.sender().accepts(key.prefix)) {
            return;
        }
        // The origin must stay missed when the reflector withdraws what we could not read.
        if let Some(presence) = key.filter(SpaKey::is_presence) {
            self.speaker.expect_origin(presence.origin);
        }
        self.sender().unreadable[afi as usize].insert(name, Ignored::Fault(fault));
    }

    pub(super) fn clear_unreadable(&mut self, name: Name, prefix: IpNet) {
        self.sender().unreadable[Afi::of(prefix) as usize].remove(name);
    }

    pub(super) fn clear_all_unreadable(&mut self, routes: &Nlri) {
        match routes {
            Nlri::Spa(_, spas) => {
                for spa in spas {
                    self.clear_unreadable(Name::Spa(spa.key), spa.key.prefix);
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
