//! The SPAs of one peer and family that we could not read.

use hashbrown::HashMap;
use savnet_codec::{SpaKey, VpnRoute};

use crate::{Ignored, Step};

/// Past this many names, further ones count as one whose key is unknown.
const MAX_NAMES: usize = 65_536;

/// What a later message must name to replace an unreadable SPA.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Name {
    Spa(SpaKey),
    Vpn(u64, ipnet::IpNet),
    /// Not even the key was readable, so only the peer's next full table replaces it.
    Unknown,
}

impl From<VpnRoute> for Name {
    fn from(route: VpnRoute) -> Self {
        Self::Vpn(route.distinguisher, route.prefix)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Unreadable {
    /// Each with whether the next sweep removes it.
    names: HashMap<Name, bool>,
    cause: Option<Ignored>,
    serial: u64,
}

impl Unreadable {
    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    /// While any is left: why the latest was unreadable, and how many there have ever been.
    pub(crate) fn latest(&self) -> Option<(Ignored, u64)> {
        self.cause.filter(|_| !self.names.is_empty()).map(|cause| (cause, self.serial))
    }

    pub(crate) fn insert(&mut self, name: Name, cause: Ignored) {
        let is_full = self.names.len() >= MAX_NAMES && !self.names.contains_key(&name);
        let name = if is_full { Name::Unknown } else { name };
        if self.names.insert(name, false).is_none() || name == Name::Unknown {
            self.cause = Some(cause);
            self.serial += 1;
        }
    }

    pub(crate) fn remove(&mut self, name: Name) {
        if !self.names.is_empty() {
            self.names.remove(&name);
        }
    }

    pub(crate) fn apply(&mut self, step: Step) {
        match step {
            Step::Mark => {
                for marked in self.names.values_mut() {
                    *marked = true;
                }
            }
            Step::Sweep => self.names.retain(|_, marked| !*marked),
            Step::Flush => self.names.clear(),
        }
    }
}
