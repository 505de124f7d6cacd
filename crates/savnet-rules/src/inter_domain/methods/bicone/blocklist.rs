//! What all of Bicone's lists share: steps 12 to 15 of draft-qin-savnet-bicone-sav-00, §6.2, and guard 4.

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
    /// Guard 4.
    pub(super) foreign: AddrSet,
    /// The addresses of all prefixes P, counted or left out. No route outside these matters.
    claimed: AddrSet,
    marks: Marks,
}

/// What the cone's authorizations say of a window. It may reach beyond that.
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
        let (blocked, foreign, claimed) = Default::default();
        let (cone, marks) = (Cone::new(settings, neighbors), Marks::everything());
        Self { settings: settings.clone(), cone, blocked, foreign, claimed, marks }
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

    /// Whether an authorization is of an AS in the cone. `None` if it says nothing either way.
    pub(super) fn side(&self, authorization: &Authorization, cone: &Reach) -> Option<bool> {
        let used = if authorization.is_roa() { self.settings.roas } else { self.settings.toas };
        (used && authorization.asn != Asn(0)).then(|| cone.contains(authorization.asn))
    }

    /// Brings the sets up to date, and returns the addresses that entered or left one.
    pub(super) fn settle(&mut self, index: &Index) -> AddrSet {
        for asn in self.cone.settle(index) {
            self.marks.add(index.authorized.get(asn).chain(index.originated.get(asn)));
        }
        let windows = std::mem::take(&mut self.marks).windows();
        let (mut claimed, mut blocked, mut foreign) = (Vec::new(), Vec::new(), Vec::new());
        for &window in &windows {
            let claims = self.claims(window, &self.cone.members, &index.rpki);
            if self.settings.guards && !claims.outermost.is_empty() {
                let routes = index.announced.covering(window).chain(index.announced.inside(window));
                let is_spared = |&(prefix, origin, _): &(IpNet, Asn, _)| {
                    claims.has_one_around(prefix) && self.is_foreign(origin)
                };
                foreign.extend(routes.filter(is_spared).map(|(prefix, ..)| clip(prefix, window)));
            }
            blocked.extend(claims.blocked.within(window.into()));
            claimed.extend(claims.outermost.iter().map(|&prefix| clip(prefix, window)));
        }
        let windows: AddrSet = windows.into_iter().collect();
        self.claimed.replace_within(&windows, &claimed.into_iter().collect());
        let mut changed = self.blocked.replace_within(&windows, &blocked.into_iter().collect());
        changed
            .extend(self.foreign.replace_within(&windows, &foreign.into_iter().collect()).spans());
        changed
    }

    pub(super) fn claims(&self, window: IpNet, cone: &Reach, rpki: &Rpki) -> Claims {
        let mut around: Vec<_> = rpki.covering(window).filter(|it| it.prefix != window).collect();
        around.reverse();
        let mut records = around.into_iter().chain(rpki.inside(window)).peekable();
        let mut claims = Claims::default();
        // Those of ASes outside the cone that cover the present prefix, the widest first.
        let mut rivals = Vec::<Authorization>::new();

        // Wider prefixes come first, so each more-specific overrules those around it.
        while let Some(prefix) = records.peek().map(|record| record.prefix) {
            while rivals.pop_if(|rival| !rival.prefix.contains(&prefix)).is_some() {}
            let (mut inside, mut outside) = (false, false);
            while let Some(record) = records.next_if(|record| record.prefix == prefix) {
                let side = self.side(&record, cone);
                inside |= side == Some(true);
                if side == Some(false) {
                    outside = true;
                    rivals.push(record);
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
