//! One BGP peer of a router that reports by BMP.

use savnet_codec::{Afi, Asn, FamilySet, Nlri, Update};
use savnet_rules::{Path, RibId, Routes};

use super::bmp_event::{Session, Stage};
use super::first_dump::Awaited;
use super::unnamed_paths::UnnamedPaths;

/// What has arrived of a peer's table in one family.
#[derive(Debug, Default)]
struct Table {
    /// `None` until its first route or withdrawal.
    stage: Option<Stage>,
    has_ended: bool,
    unnamed: UnnamedPaths,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) asn: Asn,
    /// `None` without a Peer Up, as for FRR's own routes.
    pub(super) session: Option<Session>,
    pub(super) rib: RibId,
    /// By AFI.
    tables: [Table; 2],
}

impl Peer {
    pub(super) fn new(asn: Asn, routes: &mut Routes) -> Self {
        Self { asn, session: None, rib: routes.add_rib(asn), tables: Default::default() }
    }

    pub(super) fn handle_update(
        &mut self,
        update: &Update,
        stage: Stage,
        missing_path_ids: FamilySet,
        routes: &mut Routes,
    ) {
        for nlri in &update.withdrawn {
            let Nlri::Unicast(afi, list) = nlri else { continue };
            if list.is_empty() || !self.enter_stage(*afi, stage, routes) {
                continue;
            }
            if missing_path_ids.contains(nlri.family()) {
                let unnamed = &mut self.tables[*afi as usize].unnamed;
                let withdrawn = list.iter().flat_map(|route| unnamed.withdraw(route.prefix));
                routes.withdraw(self.rib, withdrawn);
            } else {
                routes.withdraw(self.rib, list.iter().copied());
            }
        }

        let path = self.path(update);
        for nlri in &update.announced {
            let Nlri::Unicast(afi, list) = nlri else { continue };
            if list.is_empty() || !self.enter_stage(*afi, stage, routes) {
                continue;
            }
            if missing_path_ids.contains(nlri.family()) {
                let unnamed = &mut self.tables[*afi as usize].unnamed;
                let announced = list.iter().map(|route| unnamed.announce(route.prefix, &path));
                routes.announce(self.rib, &path, announced);
            } else {
                routes.announce(self.rib, &path, list.iter().copied());
            }
        }
    }

    /// Returns whether routes of this stage count. Once routes from after the router's policy come,
    /// those from before the policy no longer count, since they include what the policy rejected.
    fn enter_stage(&mut self, afi: Afi, stage: Stage, routes: &mut Routes) -> bool {
        let table = &mut self.tables[afi as usize];
        match (table.stage, stage) {
            (Some(Stage::AfterPolicy), Stage::BeforePolicy) => return false,
            (Some(Stage::BeforePolicy), Stage::AfterPolicy) => {
                routes.clear(self.rib, afi);
                *table = Table::default();
            }
            _ => {}
        }
        table.stage = Some(stage);
        true
    }

    /// FRR writes each route as if it were sending it to the peer, with its own AS in front.
    fn path(&self, update: &Update) -> Path {
        let mut path = Path::from(&update.attributes);
        let local = self.session.and_then(|session| session.local_asn);
        if local != Some(self.asn) && path.asns().first() == local.as_ref() {
            // With `local-as`, FRR adds more than one AS. A route server is not on the path at all.
            let own = path.asns().iter().position(|&asn| asn == self.asn).unwrap_or(1);
            path.remove_nearest(own);
        }
        path
    }

    /// FRR sends an End-of-RIB for both stages, whichever it monitors, so this does not change the
    /// table's stage.
    pub(super) fn handle_end_of_rib(&mut self, afi: Afi, stage: Stage) {
        let table = &mut self.tables[afi as usize];
        if table.stage.is_none_or(|current| stage >= current) {
            table.has_ended = true;
        }
    }

    pub(super) fn has_negotiated(&self, afi: Afi) -> bool {
        self.session.is_some_and(|session| session.families[afi as usize])
    }

    pub(super) fn awaited(&self, afi: Afi) -> Awaited {
        let table = &self.tables[afi as usize];
        if table.has_ended {
            return Awaited::Nothing;
        }
        if table.stage.is_none() && !self.has_negotiated(afi) {
            return Awaited::NoTable;
        }
        match self.session {
            Some(session) if !session.is_new => Awaited::EndOfRib,
            // FRR reports its own routes as those of AS 0, within the dump of the others.
            None if self.asn == Asn(0) => Awaited::NoTable,
            _ => Awaited::Silence,
        }
    }

    /// Whether we have routes of this peer from before the router's policy.
    pub(super) fn is_before_policy(&self, routes: &Routes) -> bool {
        Afi::ALL.into_iter().any(|afi| {
            self.tables[afi as usize].stage == Some(Stage::BeforePolicy)
                && routes.count_family(self.rib, afi) > 0
        })
    }
}
