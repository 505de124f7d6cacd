//! What all of Bicone's lists share: steps 12 to 15 of draft-qin-savnet-bicone-sav-00, §6.2, and
//! guard 4.

use ipnet::IpNet;
use savnet_codec::Asn;

use super::BiconeSettings;
use super::cone::Cone;
use crate::AddrSet;
use crate::inter_domain::graph::Reach;
use crate::inter_domain::index::Index;
use crate::inter_domain::marks::Marks;
use crate::inter_domain::neighbors::Neighbors;
use crate::inter_domain::{Authorization, Rpki};

#[derive(Debug)]
pub(super) struct Blocklist {
    pub(super) settings: BiconeSettings,
    pub(super) cone: Cone,
    /// The list before guards 2 to 4.
    pub(super) blocked: AddrSet,
    /// What guard 4 exempts: the routes inside a prefix P whose origin is outside the cone.
    pub(super) foreign: AddrSet,
    /// The addresses of all prefixes P, counted or left out. No route outside these matters.
    claimed: AddrSet,
    marks: Marks,
}

/// Where the AS of an authorization is, with respect to the provider cone.
#[derive(Debug, Clone, Copy)]
pub(super) enum Side {
    Inside,
    Outside,
}

/// What the cone's authorizations say of a window. The prefixes here may reach beyond the window.
#[derive(Debug, Default)]
pub(super) struct Claims {
    /// The widest of the prefixes P, counted or left out. They are in order and do not overlap.
    outermost: Vec<IpNet>,
    /// How many prefixes P count, before more-specifics are taken out of them.
    pub(super) counted: usize,
    pub(super) blocked: AddrSet,
}

impl Claims {
    fn has_one_around(&self, prefix: IpNet) -> bool {
        let before = self.outermost.partition_point(|&outer| outer <= prefix).checked_sub(1);
        before.is_some_and(|index| self.outermost[index].contains(&prefix))
    }
}

impl Blocklist {
    pub(super) fn new(settings: &BiconeSettings, neighbors: &Neighbors) -> Self {
        Self {
            settings: settings.clone(),
            cone: Cone::new(settings, neighbors),
            blocked: AddrSet::default(),
            foreign: AddrSet::default(),
            claimed: AddrSet::default(),
            marks: Marks::Everything,
        }
    }

    pub(super) fn handle_authorization(&mut self, prefix: IpNet) {
        self.marks.add([prefix]);
    }

    /// An origin has gained or lost a prefix.
    pub(super) fn handle_origination(&mut self, origin: Asn, prefix: IpNet) {
        if self.settings.guards && self.is_foreign(origin) && self.claimed.contains(prefix) {
            self.marks.add([prefix]);
        }
    }

    pub(super) fn is_foreign(&self, origin: Asn) -> bool {
        !self.cone.members.contains(origin)
    }

    /// `None` if the settings leave the authorization out, or if it is for AS 0.
    pub(super) fn side(&self, authorization: &Authorization, cone: &Reach) -> Option<Side> {
        let is_used = if authorization.is_roa() { self.settings.roas } else { self.settings.toas };
        if !is_used || authorization.asn == Asn(0) {
            None
        } else if cone.contains(authorization.asn) {
            Some(Side::Inside)
        } else {
            Some(Side::Outside)
        }
    }

    /// Brings the sets up to date, and returns the addresses that entered or left one.
    pub(super) fn settle(&mut self, index: &Index) -> AddrSet {
        for asn in self.cone.settle(index) {
            self.marks.add(index.authorized.get(asn).chain(index.originated.get(asn)));
        }

        let windows = std::mem::take(&mut self.marks).windows();
        let mut claimed = Vec::new();
        let mut blocked = Vec::new();
        let mut foreign = Vec::new();
        for &window in &windows {
            let claims = self.claims(window, &self.cone.members, &index.rpki);
            if self.settings.guards && !claims.outermost.is_empty() {
                let routes = index.announced.covering(window).chain(index.announced.inside(window));
                for (prefix, origin, _) in routes {
                    if claims.has_one_around(prefix) && self.is_foreign(origin) {
                        foreign.push(clip(prefix, window));
                    }
                }
            }
            blocked.extend(claims.blocked.within(window.into()));
            claimed.extend(claims.outermost.iter().map(|&prefix| clip(prefix, window)));
        }

        let windows = AddrSet::from_iter(windows);
        self.claimed.replace_within(&windows, &AddrSet::from_iter(claimed));
        let mut changed = self.blocked.replace_within(&windows, &AddrSet::from_iter(blocked));
        let foreign_changed = self.foreign.replace_within(&windows, &AddrSet::from_iter(foreign));
        changed.extend(foreign_changed.spans());
        changed
    }

    pub(super) fn claims(&self, window: IpNet, cone: &Reach, rpki: &Rpki) -> Claims {
        let mut around: Vec<_> =
            rpki.covering(window).filter(|record| record.prefix != window).collect();
        around.reverse();
        let mut records = around.into_iter().chain(rpki.inside(window)).peekable();
        let mut claims = Claims::default();
        // The records of ASes outside the cone that cover the present prefix, the widest first.
        let mut rivals = Vec::<Authorization>::new();

        // Wider prefixes come first, so each more-specific overrules those around it.
        while let Some(prefix) = records.peek().map(|record| record.prefix) {
            while rivals.pop_if(|rival| !rival.prefix.contains(&prefix)).is_some() {}
            let mut inside = false;
            let mut outside = false;
            while let Some(record) = records.next_if(|record| record.prefix == prefix) {
                match self.side(&record, cone) {
                    Some(Side::Inside) => inside = true,
                    Some(Side::Outside) => {
                        outside = true;
                        rivals.push(record);
                    }
                    None => {}
                }
            }

            let nested = claims.outermost.last().is_some_and(|outer| outer.contains(&prefix));
            if inside && !nested {
                claims.outermost.push(prefix);
            }
            if inside && !rivals.iter().any(|rival| rival.reaches(prefix.prefix_len())) {
                claims.counted += 1;
                claims.blocked.insert(prefix);
            } else if nested && outside {
                claims.blocked.remove(prefix);
            }
        }
        claims
    }
}

/// The narrower of two prefixes, of which one covers the other.
fn clip(prefix: IpNet, window: IpNet) -> IpNet {
    if prefix.contains(&window) { window } else { prefix }
}
