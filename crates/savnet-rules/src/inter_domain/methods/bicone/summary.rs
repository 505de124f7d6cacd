//! How long Bicone's list is, and what each guard takes out of it.

use super::blocklist::{Blocklist, Claims};
use crate::AddrSet;
use crate::addresses::default_routes;
use crate::inter_domain::graph::Reach;
use crate::inter_domain::index::Index;
use crate::inter_domain::selection::Selection;
use crate::inter_domain::summary::{Extent, ListFigures};

/// Each of `selections` is what guards 2 and 3 exempt on one interface.
pub(super) fn figures(
    blocklist: &Blocklist,
    selections: &[&Selection],
    index: &Index,
) -> Vec<ListFigures> {
    let claims_of = |cone: &Reach| -> Vec<Claims> {
        default_routes().map(|window| blocklist.claims(window, cone, &index.rpki)).collect()
    };
    let prefixes = claims_of(&blocklist.cone.members).iter().map(|claims| claims.counted).sum();
    let without_guards = claims_of(&blocklist.cone.as_drafted(index));
    let without_guards: AddrSet =
        without_guards.iter().flat_map(|claims| claims.blocked.spans()).collect();
    let guard_1 = Extent::from(&without_guards.difference(&blocklist.blocked));

    let exempt_by_guard = |selection: &Selection| {
        let mut still_blocked = blocklist.blocked.clone();
        let mut take_out = |exempt: &AddrSet| {
            let taken = exempt.intersection(&still_blocked);
            still_blocked = still_blocked.difference(exempt);
            Extent::from(&taken)
        };
        let guard_2 = take_out(&selection.received(index).collect());
        let guard_3 = take_out(&selection.held(index).collect());
        let guard_4 = take_out(&blocklist.foreign);
        [guard_1, guard_2, guard_3, guard_4]
    };
    let figures = |selection: &&Selection| ListFigures {
        prefixes,
        exempt_by_guard: blocklist.settings.guards.then(|| exempt_by_guard(selection)),
    };
    selections.iter().map(figures).collect()
}
