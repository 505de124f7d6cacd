//! Why Bicone blocks an address, or which guard exempts it.

use ipnet::IpNet;
use savnet_codec::Asn;

use super::blocklist::{Blocklist, Side};
use super::cone::Cone;
use crate::inter_domain::Path;
use crate::inter_domain::case::Case;
use crate::inter_domain::selection::Selection;

/// `exempt` is what guards 2 and 3 exempt on the interface.
pub(super) fn verdict(blocklist: &Blocklist, exempt: &Selection, case: &mut Case<'_>) {
    let cone = &blocklist.cone;
    let mut inside = Vec::new();
    let mut outside = Vec::new();
    for &record in &case.records {
        match blocklist.side(&record, &cone.members) {
            Some(Side::Inside) => inside.push(record),
            Some(Side::Outside) => outside.push(record),
            None => {}
        }
    }
    let Some(widest) = inside.last() else {
        case.add(format!("no ROA or TOA of an AS in the provider cone covers {}", case.address));
        return;
    };

    let mut explained = Vec::new();
    for record in &inside {
        case.add(format!("{record} covers it, and {} is in the provider cone", record.asn));
        for (asn, brought_in_by) in cone.members.trail(record.asn) {
            if !explained.contains(&asn) {
                explained.push(asn);
                case.add(why_in_cone(cone, asn, brought_in_by, case));
            }
        }
    }

    if !blocklist.blocked.contains(case.address) {
        for record in outside {
            case.add(format!("but so does {record}, and {} is outside the cone", record.asn));
        }
    } else if blocklist.settings.guards {
        name_guards(blocklist, exempt, widest.prefix, case);
    }
}

/// `widest` is the widest prefix of an AS in the cone that covers the address.
fn name_guards(blocklist: &Blocklist, exempt: &Selection, widest: IpNet, case: &mut Case<'_>) {
    case.name_routes(|route| {
        let sender = route.senders().find(|&asn| exempt.has_sender(asn))?;
        Some(format!("is from {sender}, so guard 2 exempts it"))
    });
    let behind = &exempt.ases;
    for record in case.records.iter().filter(|record| behind.contains(record.asn)) {
        let trail: Vec<_> = behind.trail(record.asn).map(|(asn, _)| asn.to_string()).collect();
        let trail = trail.join(", whose ASPA names ");
        case.reasons.push(format!(
            "guard 3 exempts {record}: {trail}, is a neighbour here, a customer, or on one of \
             their paths"
        ));
    }
    case.name_routes(|route| {
        let is_foreign = blocklist.is_foreign(route.path.origin_or_zero());
        let applies = is_foreign && widest.contains(&route.prefix);
        applies.then(|| "has its origin outside the cone, so guard 4 exempts it".into())
    });
}

fn why_in_cone(cone: &Cone, asn: Asn, brought_in_by: Option<Asn>, case: &Case<'_>) -> String {
    if let Some(customer) = brought_in_by {
        return format!("{asn} is a provider of {customer}, by the ASPA of {customer}");
    }
    if !case.neighbors.providers.contains(&asn)
        && let Some(path) = admitting_path(cone, asn, case)
        && let &[.., below, top] = cone.climb(path, case.rpki)
    {
        let proof = if cone.is_tier1(top) {
            format!("{top} is a Tier-1")
        } else {
            format!("the ASPA of {below} names {top}")
        };
        return format!("{asn} is on the way up in a provider's path [{path}], in which {proof}");
    }
    format!("{asn} is our direct provider")
}

/// The shortest path by which step 6 admits an AS. Of several, it is always the same one.
fn admitting_path<'a>(cone: &Cone, asn: Asn, case: &Case<'a>) -> Option<&'a Path> {
    let provider = cone.admitting(asn).next()?;
    case.paths?
        .through(asn)
        .filter(|known| known.path.senders(known.peer).any(|sender| sender == provider))
        .map(|known| &*known.path)
        .filter(|path| cone.climb(path, case.rpki).contains(&asn))
        .min_by_key(|path| (path.asns().len(), path.asns()))
}
