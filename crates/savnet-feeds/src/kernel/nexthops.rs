//! The kernel's nexthop objects.

use hashbrown::HashMap;

use super::event::{Hops, Index, Nexthop};

#[derive(Debug, Default)]
pub(super) struct Nexthops(HashMap<u32, Nexthop>);

impl Nexthops {
    pub(super) fn contains(&self, id: u32) -> bool {
        self.0.contains_key(&id)
    }

    pub(super) fn insert(&mut self, id: u32, nexthop: Nexthop) {
        self.0.insert(id, nexthop);
    }

    /// As in the kernel, the object leaves its groups, and a group that it leaves empty is removed too.
    pub(super) fn remove(&mut self, id: u32) {
        self.0.retain(|&other, nexthop| other != id && !remove_member(nexthop, id));
    }

    /// Like [`remove`](Self::remove), but each removed object stays known, without any hop.
    pub(super) fn remove_but_keep_ids(&mut self, id: u32) {
        for (&other, nexthop) in &mut self.0 {
            if other == id || remove_member(nexthop, id) {
                *nexthop = Nexthop::Single(Hops::new());
            }
        }
    }

    /// The object, and the groups that it is in. Groups do not nest.
    pub(super) fn with_groups(&self, id: u32) -> Vec<u32> {
        let groups = self.0.iter().filter_map(|(&group, nexthop)| match nexthop {
            Nexthop::Group(members) if members.contains(&id) => Some(group),
            _ => None,
        });
        groups.chain([id]).collect()
    }

    pub(super) fn on_link(&self, link: Index) -> Vec<u32> {
        let is_on_link = |nexthop: &Nexthop| match nexthop {
            Nexthop::Single(hops) => hops.iter().any(|hop| hop.link == link),
            Nexthop::Group(_) => false,
        };
        self.0.iter().filter(|(_, nexthop)| is_on_link(nexthop)).map(|(&id, _)| id).collect()
    }

    pub(super) fn resolve(&self, id: u32) -> Hops {
        let singles = match self.0.get(&id) {
            Some(Nexthop::Group(members)) => &members[..],
            _ => &[id][..],
        };
        let hops_of = |id| match self.0.get(id) {
            Some(Nexthop::Single(hops)) => &hops[..],
            _ => &[],
        };
        singles.iter().flat_map(hops_of).copied().collect()
    }
}

/// Takes `id` out of a group. Returns whether it was the group's last member.
fn remove_member(nexthop: &mut Nexthop, id: u32) -> bool {
    match nexthop {
        Nexthop::Group(members) if members.contains(&id) => {
            members.retain(|&member| member != id);
            members.is_empty()
        }
        _ => false,
    }
}
