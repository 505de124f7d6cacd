//! The SPAs of one peer and family that we could not read.

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{SpaKey, VpnRoute};

use crate::{Ignored, Step};

/// Beyond this many SPAs, all further ones are recorded together as [`RouteId::Unknown`].
const MAX_ROUTES: usize = 65_536;

/// What a later message must name to replace an unreadable SPA.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum RouteId {
    Spa(SpaKey),
    Vpn {
        distinguisher: u64,
        prefix: IpNet,
    },
    /// Not even the key was readable, so only the peer's next full table replaces it.
    Unknown,
}

impl From<VpnRoute> for RouteId {
    fn from(route: VpnRoute) -> Self {
        Self::Vpn { distinguisher: route.distinguisher, prefix: route.prefix }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Unreadable {
    /// The value says whether the route is marked, so that the next sweep removes it.
    routes: HashMap<RouteId, bool>,
    cause: Option<Ignored>,
    serial: u64,
}

impl Unreadable {
    pub(crate) fn len(&self) -> usize {
        self.routes.len()
    }

    /// Why the latest SPA was unreadable, and how many there have ever been. `None` if none is left.
    pub(crate) fn latest(&self) -> Option<(Ignored, u64)> {
        if self.routes.is_empty() {
            return None;
        }
        Some((self.cause?, self.serial))
    }

    pub(crate) fn insert(&mut self, id: RouteId, cause: Ignored) {
        let is_full = self.routes.len() >= MAX_ROUTES && !self.routes.contains_key(&id);
        let id = if is_full { RouteId::Unknown } else { id };
        if self.routes.insert(id, false).is_none() || id == RouteId::Unknown {
            self.cause = Some(cause);
            self.serial += 1;
        }
    }

    pub(crate) fn remove(&mut self, id: RouteId) {
        if !self.routes.is_empty() {
            self.routes.remove(&id);
        }
    }

    pub(crate) fn apply(&mut self, step: Step) {
        match step {
            Step::Mark => {
                for marked in self.routes.values_mut() {
                    *marked = true;
                }
            }
            Step::Sweep => self.routes.retain(|_, marked| !*marked),
            Step::Flush => self.routes.clear(),
        }
    }
}
