//! Checks the `[[interface]]` tables.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use ipnet::IpNet;
use savnet_codec::Community;
use savnet_rules::{
    Action, External, Homing, InterfacePolicy, ListKind, Method, Relation, Role, Sources,
};

use super::error::Mistake;
use super::schema::{self, List, Placed};
use super::values::plain;

const DEFAULT_RATE_LIMIT: NonZeroU32 = NonZeroU32::new(100).unwrap();
/// This many leave room in an UPDATE for SPAs.
const MAX_COMMUNITIES: usize = 256;

fn list<T: Copy>(list: &Placed<List<T>>) -> Vec<T> {
    list.as_ref().map_or(Vec::new(), |list| plain(list.get_ref()))
}

/// Refuses a key that is present with a value for which `matters` holds.
fn refuse<T>(key: &Placed<T>, matters: impl Fn(&T) -> bool, message: &str) -> Result<(), Mistake> {
    key.iter()
        .find(|key| matters(key.get_ref()))
        .map_or(Ok(()), |key| Err(Mistake::at(key, message)))
}

fn filled<T>(list: &List<T>) -> bool {
    !list.is_empty()
}

pub(super) fn sources(
    prefixes: &Placed<List<IpNet>>,
    shared_prefixes: &Placed<List<IpNet>>,
    communities: &Placed<List<Community>>,
) -> Result<Sources, Mistake> {
    for key in [prefixes, shared_prefixes] {
        let has_default = |list: &List<IpNet>| list.iter().any(|prefix| prefix.0.prefix_len() == 0);
        refuse(
            key,
            has_default,
            "a /0 is no source prefix; to let every source pass, put it in `permit`",
        )?;
    }
    refuse(
        communities,
        |list| list.len() > MAX_COMMUNITIES,
        "an SPA takes at most 256 communities",
    )?;
    Ok(Sources {
        prefixes: list(prefixes),
        shared_prefixes: list(shared_prefixes),
        communities: list(communities),
    })
}

pub(super) fn check(file: &schema::File) -> Result<Vec<InterfacePolicy>, Mistake> {
    let mut names = BTreeSet::new();
    let check_one = |entry: &schema::Interface| {
        let name = entry.name.get_ref().0.clone();
        if !names.insert(name.text()) {
            return Err(Mistake::at(
                &entry.name,
                format!("{} has two [[interface]] tables; merge them", name.text()),
            ));
        }
        let role = match entry.role.map_or(schema::Role::Edge, |role| role.0) {
            schema::Role::Edge => edge(entry)?,
            schema::Role::Provider => external(entry, Relation::Provider)?,
            schema::Role::Peer => external(entry, Relation::Peer)?,
            schema::Role::Customer => external(entry, Relation::Customer)?,
        };
        let mut policy = InterfacePolicy::new(name, role);
        policy.sources = sources(&entry.prefixes, &entry.shared_prefixes, &entry.communities)?;
        policy.action = match entry.action.map_or(schema::Action::Count, |action| action.0) {
            schema::Action::Count => Action::Count,
            schema::Action::Drop => Action::Drop,
            schema::Action::RateLimit => {
                Action::RateLimit(entry.rate_limit.unwrap_or(DEFAULT_RATE_LIMIT))
            }
        };
        (policy.permit, policy.block) = (plain(&entry.permit), plain(&entry.block));
        let is_subscriber =
            policy.role == Role::Edge(Homing::Single(None)) && policy.name.exact().is_none();
        let only_for = "this key is for an edge without `tag` whose `name` is a pattern; remove it";
        refuse(&entry.new_link_delay, |_| !is_subscriber, only_for)?;
        policy.new_link_delay = entry.new_link_delay.as_ref().map(|delay| delay.get_ref().0);
        Ok(policy)
    };
    file.interface.iter().map(check_one).collect()
}

fn edge(entry: &schema::Interface) -> Result<Role, Mistake> {
    let external_only = "this key is for external interfaces; remove it, or set `role` to provider, peer or customer";
    refuse(&entry.neighbor_as, filled, external_only)?;
    refuse(&entry.method, |method| method.0 != Method::Savnet, external_only)?;
    refuse(&entry.loose_urpf, |&on| on, external_only)?;
    refuse(&entry.urpf_ignore_default, |&on| on, external_only)?;
    refuse(&entry.block_special_purpose, |&on| on, external_only)?;
    let tag = entry.tag.as_ref().map(|tag| tag.get_ref().0);
    let multi = entry.homing.as_ref().filter(|homing| homing.get_ref().0 == schema::Homing::Multi);
    Ok(Role::Edge(match (multi, tag) {
        (None, tag) => Homing::Single(tag),
        (Some(_), Some(tag)) => Homing::Multi(tag),
        (Some(homing), None) => {
            let message = "a multi-homed interface needs a `tag`: the same number on each of this customer's links";
            return Err(Mistake::at(homing, message));
        }
    }))
}

fn external(entry: &schema::Interface, relation: Relation) -> Result<Role, Mistake> {
    let edge_only = "this key is for edge interfaces; remove it, or set `role` to edge";
    refuse(&entry.homing, |homing| homing.0 == schema::Homing::Multi, edge_only)?;
    refuse(&entry.tag, |_| true, edge_only)?;
    refuse(&entry.shared_prefixes, filled, edge_only)?;
    refuse(&entry.communities, filled, edge_only)?;
    let method = entry.method.as_ref().map_or(Method::Savnet, |method| method.get_ref().0);
    if method.list() == ListKind::Block {
        refuse(
            &entry.prefixes,
            filled,
            "this method makes a blocklist; to let sources pass, put them in `permit`",
        )?;
    }
    let from_provider = "any source can come from a provider, so this method is for customers and peers; take savnet";
    refuse(
        &entry.method,
        |_| method.uses_routes() && relation == Relation::Provider,
        from_provider,
    )?;
    let nameless = method.uses_routes()
        && method.list() == ListKind::Allow
        && list(&entry.neighbor_as).is_empty();
    refuse(&entry.method, |_| nameless, "this method needs `neighbor_as`, the ASes on the link")?;
    let mut external = External::new(relation, method);
    external.neighbors = list(&entry.neighbor_as);
    external.loose_urpf = entry.loose_urpf.as_ref().is_some_and(|on| *on.get_ref());
    let needs_loose = "this key changes what `loose_urpf` does; set that too";
    refuse(&entry.urpf_ignore_default, |&on| on && !external.loose_urpf, needs_loose)?;
    external.urpf_ignore_default =
        entry.urpf_ignore_default.as_ref().is_some_and(|on| *on.get_ref());
    external.block_special_purpose =
        entry.block_special_purpose.as_ref().is_some_and(|on| *on.get_ref());
    Ok(Role::External(external))
}
