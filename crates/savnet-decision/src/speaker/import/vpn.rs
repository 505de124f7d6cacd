//! Tells SPAs from other VPN routes, and from SPAs that were damaged on the way.

use savnet_codec::{Afi, Fault, Spa, SpaError, SpaKey, VpnConvention, VpnRoute};

use super::Import;
use crate::path::{Age, Path};
use crate::{Ignored, TooManyPrefixes};

fn presence_key(route: VpnRoute) -> Option<SpaKey> {
    VpnConvention::key_under_any_number(route).filter(SpaKey::is_presence)
}

impl Import<'_> {
    pub(super) fn announce_vpn(
        &mut self,
        vpn: &VpnConvention,
        routes: &[VpnRoute],
    ) -> Result<(), TooManyPrefixes> {
        if !vpn.marks_spa(self.attributes) {
            for &route in routes {
                self.announce_without_route_target(vpn, route)?;
            }
            return Ok(());
        }
        let shared = self.share(vpn.strip(self.attributes));
        for &route in routes {
            let Some(key) = vpn.key(route) else {
                self.ignore_vpn(vpn, route, SpaError::VpnDistinguisher)?;
                continue;
            };
            self.remove_distinguisher_conflict(key);
            match vpn.spa(key, self.attributes) {
                Ok(spa) => {
                    self.clear_unreadable(route.into(), route.prefix);
                    self.announce(&spa, shared.as_ref())?;
                }
                Err(error) => {
                    self.ignore_vpn(vpn, route, error)?;
                    self.speaker.set_age(Some(self.peer), key, Age::Doubted);
                    if key.origin == self.speaker.config.router_id {
                        // The route has replaced whatever the peer gave under our router-id before.
                        self.sender().conflicts.remove(key.prefix);
                    }
                }
            }
        }
        Ok(())
    }

    /// This is a route of a real VPN, or an SPA whose route target was changed on the way.
    fn announce_without_route_target(
        &mut self,
        vpn: &VpnConvention,
        route: VpnRoute,
    ) -> Result<(), TooManyPrefixes> {
        let router_id = self.speaker.config.router_id;
        let key = vpn.key(route);
        if let Some(key) = key {
            self.withdraw(key);
        }

        let under_our_distinguisher = key.is_some_and(|key| key.origin == router_id);
        let is_ours = under_our_distinguisher && self.attributes.originator_id == Some(router_id);
        if is_ours || self.has_shape_of_spa(vpn, route) {
            if let Some(key) = key {
                self.remove_distinguisher_conflict(key);
            }
            return self.ignore_vpn(vpn, route, SpaError::VpnRouteTarget);
        }

        self.clear_unreadable(route.into(), route.prefix);
        if under_our_distinguisher && self.sender().distinguisher_conflicts.insert(route.prefix) {
            self.speaker.review_distinguisher();
        }
        Ok(())
    }

    pub(super) fn withdraw_vpn(&mut self, vpn: &VpnConvention, route: VpnRoute) {
        if let Some(key) = vpn.key(route) {
            self.withdraw(key);
            self.remove_distinguisher_conflict(key);
        } else if let Some(key) = presence_key(route)
            && self.held(key).is_some_and(Path::has_stale_mark)
        {
            // The route stood for a presence SPA under another `vpn_rd_number`.
            self.withdraw(key);
        }
    }

    fn has_shape_of_spa(&self, vpn: &VpnConvention, route: VpnRoute) -> bool {
        let key = VpnConvention::key_under_any_number(route);
        key.is_some_and(|key| key.is_presence() || vpn.has_spa_fields(self.attributes))
    }

    fn remove_distinguisher_conflict(&mut self, key: SpaKey) {
        if key.origin == self.speaker.config.router_id
            && self.sender().distinguisher_conflicts.remove(&key.prefix)
        {
            self.speaker.review_distinguisher();
        }
    }

    /// A presence SPA says nothing but its key. So one that we cannot read still goes into the table,
    /// marked as stale, and tells the routers behind us of an origin whose SPAs they miss.
    fn ignore_vpn(
        &mut self,
        vpn: &VpnConvention,
        route: VpnRoute,
        error: SpaError,
    ) -> Result<(), TooManyPrefixes> {
        self.ignore(Ignored::Fault(Fault::Spa(error)));
        self.note_unreadable_vpn(route, Fault::Spa(error));

        let is_current = |path: &Path| !path.has_stale_mark() && !path.age.is_marked();
        let needs_stand_in = |&key: &SpaKey| {
            key.origin != self.speaker.config.router_id && !self.held(key).is_some_and(is_current)
        };
        let Some(key) = presence_key(route).filter(needs_stand_in) else { return Ok(()) };
        let mut attributes = vpn.strip(self.attributes);
        attributes.mark_stale();
        let shared = self.share(attributes);
        self.announce(&Spa::presence(key.origin, Afi::of(key.prefix)), shared.as_ref())
    }

    pub(super) fn note_unreadable_vpn(&mut self, route: VpnRoute, fault: Fault) {
        let key = VpnConvention::key_under_any_number(route);
        self.note_unreadable(Afi::of(route.prefix), route.into(), key, fault);
    }
}
