//! One BGP peer of a router that reports by BMP.

use savnet_codec::{Afi, Asn, FamilySet, Nlri, Update};
use savnet_rules::{Path, RibId, Routes};

use super::bmp::{Session, Stage};
use super::first_dump::Awaited;
use super::unnamed_paths::UnnamedPaths;

/// What has come of a peer's table in one family.
#[derive(Debug, Clone, Copy, Default)]
struct Table {
    /// `None` until its first route or withdrawal.
    stage: Option<Stage>,
    has_ended: bool,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) asn: Asn,
    /// `None` without a Peer Up, as for FRR's own routes.
    pub(super) session: Option<Session>,
    pub(super) rib: RibId,
    /// By AFI.
    tables: [Table; 2],
    unnamed: [UnnamedPaths; 2],
}

impl Peer {
    pub(super) fn new(asn: Asn, routes: &mut Routes) -> Self {
        let (tables, unnamed) = Default::default();
        Self { asn, session: None, rib: routes.add_rib(asn), tables, unnamed }
    }

    /// Once routes from after the router's policy come, those from before it no longer count. They
    /// include what the policy rejected.
    pub(super) fn handle_update(
        &mut self,
        update: &Update,
        stage: Stage,
        lacks_path_ids: FamilySet,
        routes: &mut Routes,
    ) {
        let path = self.path(update);
        let withdrawn = update.withdrawn.iter().map(|list| (list, None));
        for (list, path) in withdrawn.chain(update.announced.iter().map(|it| (it, Some(&path)))) {
            let is_unnamed = lacks_path_ids.contains(list.family());
            let Nlri::Unicast(afi, list) = list else { continue };
            let (table, unnamed) =
                (&mut self.tables[*afi as usize], &mut self.unnamed[*afi as usize]);
            if list.is_empty() || Some(stage) < table.stage {
                continue;
            }
            if table.stage.replace(stage).is_some_and(|earlier| earlier < stage) {
                routes.clear(self.rib, *afi);
                table.has_ended = false;
                *unnamed = UnnamedPaths::default();
            }
            match path {
                Some(path) if is_unnamed => {
                    routes.announce(
                        self.rib,
                        path,
                        list.iter().map(|it| unnamed.announce(it.prefix, path)),
                    );
                }
                None if is_unnamed => {
                    routes
                        .withdraw(self.rib, list.iter().flat_map(|it| unnamed.withdraw(it.prefix)));
                }
                Some(path) => routes.announce(self.rib, path, list.iter().copied()),
                None => routes.withdraw(self.rib, list.iter().copied()),
            }
        }
    }

    /// FRR writes each route as if it were sending it to the peer, with its own AS in front.
    fn path(&self, update: &Update) -> Path {
        let mut path = Path::from(&update.attributes);
        let local = self.session.and_then(|session| session.local_asn);
        if local != Some(self.asn) && path.asns().first() == local.as_ref() {
            // With `local-as` it adds more than one. A route server is not on the path at all.
            let own = path.asns().iter().position(|&asn| asn == self.asn).unwrap_or(1);
            path.remove_nearest(own);
        }
        path
    }

    /// FRR sends one for both stages, whichever it monitors. So this says nothing about the stage.
    pub(super) fn handle_end_of_rib(&mut self, afi: Afi, stage: Stage) {
        let table = &mut self.tables[afi as usize];
        table.has_ended |= Some(stage) >= table.stage;
    }

    pub(super) fn awaited(&self, afi: Afi) -> Awaited {
        let table = self.tables[afi as usize];
        let is_negotiated = self.session.is_some_and(|it| it.families[afi as usize]);
        match self.session {
            _ if table.has_ended => Awaited::Nothing,
            _ if !is_negotiated && table.stage.is_none() => Awaited::NoTable,
            Some(session) if !session.is_new => Awaited::EndOfRib,
            // FRR reports its own routes as those of AS 0, within the dump of the others.
            None if self.asn == Asn(0) => Awaited::NoTable,
            _ => Awaited::Silence,
        }
    }

    /// Whether it has routes that the router's policy has yet to judge.
    pub(super) fn is_before_policy(&self, routes: &Routes) -> bool {
        Afi::ALL.into_iter().any(|afi| {
            self.tables[afi as usize].stage == Some(Stage::BeforePolicy)
                && routes.count_family(self.rib, afi) > 0
        })
    }
}
