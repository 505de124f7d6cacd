//! How the addresses of a list are put into sets.
//!
//! A lookup in an interval set walks a tree, and misses the cache at each of its levels. One in a
//! hash set misses it once or twice. So many prefixes of similar length are widened into blocks of
//! one length, and a packet's source is masked to that length and looked up in a hash set.

use std::collections::BTreeMap;

use ipnet::IpNet;
use savnet_rules::{AddrSet, ListKind, Span};

/// In a blocklist, fewer prefixes of similar length are ruled out as fast by the tree. A permitted
/// packet meets all sets of a blocklist, but mostly only the first of an allowlist.
const LEAST_HASHED_IN_BLOCKLIST: usize = 24;
/// A source that is not listed meets every set.
const MOST_HASH_SETS: usize = 3;

/// The length of the blocks into which a prefix is cut. A prefix gives at most 8 blocks, and a default
/// route 16.
fn block_length(prefix: IpNet) -> u8 {
    prefix.prefix_len().max(1).next_multiple_of(4)
}

pub(super) fn blocks(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    prefix.subnets(block_length(prefix)).into_iter().flatten()
}

/// What one set has.
#[derive(Debug)]
pub(super) enum Content {
    Ranges(Vec<Span>),
    /// Blocks that all have this length.
    Blocks(u8, Vec<IpNet>),
    /// A verdict map, from each range to a chain.
    Chains(Vec<(Span, String)>),
    /// A verdict map, from blocks of one length to chains.
    BlockChains(Vec<(IpNet, String)>),
}

/// Divides the spans into one or more sets. The set with the most prefixes comes first.
pub(super) fn divide(spans: &[Span], list: ListKind) -> Vec<Content> {
    let mut by_length = BTreeMap::<u8, Vec<IpNet>>::new();
    for prefix in spans.iter().flat_map(|span| span.prefixes()) {
        by_length.entry(block_length(prefix)).or_default().push(prefix);
    }
    let mut groups: Vec<_> = by_length.into_iter().collect();
    groups.sort_by_key(|(_, prefixes)| std::cmp::Reverse(prefixes.len()));

    let least = if list == ListKind::Block { LEAST_HASHED_IN_BLOCKLIST } else { 1 };
    let hashed =
        groups.iter().take(MOST_HASH_SETS).filter(|(_, prefixes)| prefixes.len() >= least).count();
    let rest: AddrSet = groups.drain(hashed..).flat_map(|(_, prefixes)| prefixes).collect();

    let mut sets = Vec::new();
    for (length, prefixes) in groups {
        sets.push(Content::Blocks(length, prefixes.into_iter().flat_map(blocks).collect()));
    }
    if sets.is_empty() || !rest.is_empty() {
        sets.push(Content::Ranges(rest.spans().collect()));
    }
    sets
}
