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
/// More communities than this would leave an UPDATE too little room for SPAs.
const MAX_COMMUNITIES: usize = 256;

/// The values of a list, which is empty if the key is absent.
fn list<T: Copy>(key: &Placed<List<T>>) -> Vec<T> {
    key.as_ref().map_or(Vec::new(), |list| plain(list.get_ref()))
}

fn is_on(key: &Placed<bool>) -> bool {
    key.as_ref().is_some_and(|value| *value.get_ref())
}

/// Fails with `message` if the key is present.
fn refuse<T>(key: &Placed<T>, message: &str) -> Result<(), Mistake> {
    refuse_if(key, |_| true, message)
}

/// Fails with `message` if the key is present and its value is wrong.
fn refuse_if<T>(
    key: &Placed<T>,
    is_wrong: impl Fn(&T) -> bool,
    message: &str,
) -> Result<(), Mistake> {
    match key {
        Some(value) if is_wrong(value.get_ref()) => Err(Mistake::at(value, message)),
        _ => Ok(()),
    }
}

fn has_entries<T>(list: &List<T>) -> bool {
    !list.is_empty()
}

/// Checks the keys that `[local]` and `[[interface]]` have in common.
pub(super) fn sources(
    prefixes: &Placed<List<IpNet>>,
    shared_prefixes: &Placed<List<IpNet>>,
    communities: &Placed<List<Community>>,
) -> Result<Sources, Mistake> {
    let has_default = |list: &List<IpNet>| list.iter().any(|prefix| prefix.0.prefix_len() == 0);
    let message = "a /0 cannot be a source prefix; to let every source pass, put it in `permit`";
    refuse_if(prefixes, has_default, message)?;
    refuse_if(shared_prefixes, has_default, message)?;

    let message = "an SPA can carry at most 256 communities";
    refuse_if(communities, |list| list.len() > MAX_COMMUNITIES, message)?;

    Ok(Sources {
        prefixes: list(prefixes),
        shared_prefixes: list(shared_prefixes),
        communities: list(communities),
    })
}

pub(super) fn check(file: &schema::File) -> Result<Vec<InterfacePolicy>, Mistake> {
    let mut names = BTreeSet::new();
    let mut policies = Vec::new();
    for entry in &file.interface {
        let name = entry.name.get_ref().0.text();
        if !names.insert(name) {
            let message = format!("{name} has two [[interface]] tables; merge them");
            return Err(Mistake::at(&entry.name, message));
        }
        policies.push(interface(entry)?);
    }
    Ok(policies)
}

fn interface(entry: &schema::Interface) -> Result<InterfacePolicy, Mistake> {
    let role = match entry.role.map_or(schema::Role::Edge, |role| role.0) {
        schema::Role::Edge => edge(entry)?,
        schema::Role::Provider => external(entry, Relation::Provider)?,
        schema::Role::Peer => external(entry, Relation::Peer)?,
        schema::Role::Customer => external(entry, Relation::Customer)?,
    };
    let mut policy = InterfacePolicy::new(entry.name.get_ref().0.clone(), role);
    policy.sources = sources(&entry.prefixes, &entry.shared_prefixes, &entry.communities)?;
    policy.action = match entry.action.map_or(schema::Action::Count, |action| action.0) {
        schema::Action::Count => Action::Count,
        schema::Action::Drop => Action::Drop,
        schema::Action::RateLimit => {
            Action::RateLimit(entry.rate_limit.unwrap_or(DEFAULT_RATE_LIMIT))
        }
    };
    policy.permit = plain(&entry.permit);
    policy.block = plain(&entry.block);

    let is_subscriber =
        policy.role == Role::Edge(Homing::Single(None)) && policy.name.exact().is_none();
    if !is_subscriber {
        let message = "`new_link_delay` applies only to an edge interface that has no `tag` and \
                       whose `name` is a pattern; remove it";
        refuse(&entry.new_link_delay, message)?;
    }
    policy.new_link_delay = entry.new_link_delay.as_ref().map(|delay| delay.get_ref().0);
    Ok(policy)
}

fn edge(entry: &schema::Interface) -> Result<Role, Mistake> {
    let external_only = "this key is only for external interfaces; remove it, or set `role` to \
                         provider, peer or customer";
    refuse_if(&entry.neighbor_as, has_entries, external_only)?;
    refuse_if(&entry.method, |method| method.0 != Method::Savnet, external_only)?;
    refuse_if(&entry.loose_urpf, |&on| on, external_only)?;
    refuse_if(&entry.urpf_ignore_default, |&on| on, external_only)?;
    refuse_if(&entry.block_special_purpose, |&on| on, external_only)?;

    let tag = entry.tag.as_ref().map(|tag| tag.get_ref().0);
    let homing = match &entry.homing {
        Some(homing) if homing.get_ref().0 == schema::Homing::Multi => {
            let message = "a multi-homed interface needs a `tag`; use the same number on each of \
                           this customer's links";
            Homing::Multi(tag.ok_or_else(|| Mistake::at(homing, message))?)
        }
        _ => Homing::Single(tag),
    };
    Ok(Role::Edge(homing))
}

fn external(entry: &schema::Interface, relation: Relation) -> Result<Role, Mistake> {
    let edge_only = "this key is only for edge interfaces; remove it, or set `role` to edge";
    refuse_if(&entry.homing, |homing| homing.0 == schema::Homing::Multi, edge_only)?;
    refuse(&entry.tag, edge_only)?;
    refuse_if(&entry.shared_prefixes, has_entries, edge_only)?;
    refuse_if(&entry.communities, has_entries, edge_only)?;

    let method = entry.method.as_ref().map_or(Method::Savnet, |method| method.get_ref().0);
    let neighbors = list(&entry.neighbor_as);
    if method.list() == ListKind::Block {
        let message = "`prefixes` does not apply here, since this interface's method makes a \
                       blocklist; to let sources pass, put them in `permit`";
        refuse_if(&entry.prefixes, has_entries, message)?;
    }
    if method.uses_routes() && relation == Relation::Provider {
        let message = "this method is only for customers and peers, since any source can come \
                       from a provider; use method = \"savnet\"";
        refuse(&entry.method, message)?;
    }
    if method.uses_routes() && method.list() == ListKind::Allow && neighbors.is_empty() {
        refuse(&entry.method, "this method needs `neighbor_as`; list the ASes on this link there")?;
    }
    if is_on(&entry.urpf_ignore_default) && !is_on(&entry.loose_urpf) {
        let message = "`urpf_ignore_default` works only with `loose_urpf`; set that too";
        refuse(&entry.urpf_ignore_default, message)?;
    }

    let mut external = External::new(relation, method);
    external.neighbors = neighbors;
    external.loose_urpf = is_on(&entry.loose_urpf);
    external.urpf_ignore_default = is_on(&entry.urpf_ignore_default);
    external.block_special_purpose = is_on(&entry.block_special_purpose);
    Ok(Role::External(external))
}
