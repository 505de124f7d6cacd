//! Prefixes that several sources may hold at once.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::AddrSet;

#[derive(Debug, Default)]
pub(crate) struct PrefixCounts(JointPrefixMap<IpNet, u32>);

impl PrefixCounts {
    /// Counts one holder more or less. Returns whether the prefix came or went.
    pub(crate) fn adjust(&mut self, prefix: IpNet, held: bool) -> bool {
        match (self.0.get_mut(&prefix), held) {
            (None, true) => return self.0.insert(prefix, 1).is_none(),
            (Some(1), false) => return self.0.remove(&prefix).is_some(),
            (Some(count), true) => *count += 1,
            (Some(count), false) => *count -= 1,
            (None, false) => {}
        }
        false
    }

    pub(crate) fn within(&self, windows: &AddrSet) -> AddrSet {
        covered(&self.0, windows)
    }
}

/// The part of `windows` that the prefixes of `map` cover.
pub(crate) fn covered<T>(map: &JointPrefixMap<IpNet, T>, windows: &AddrSet) -> AddrSet {
    if map.len() <= windows.len() {
        return map.keys().collect::<AddrSet>().intersection(windows);
    }
    let mut covered = AddrSet::default();
    for window in windows.prefixes() {
        if map.get_spm_prefix(&window).is_some() {
            covered.insert(window);
            continue;
        }
        for (prefix, _) in map.children(&window) {
            covered.insert(prefix);
        }
    }
    covered
}
