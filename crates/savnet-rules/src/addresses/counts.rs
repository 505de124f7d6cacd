//! Prefixes that several sources may hold at once.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::AddrSet;
use crate::count::Step;

#[derive(Debug, Default)]
pub(crate) struct PrefixCounts(JointPrefixMap<IpNet, u32>);

impl PrefixCounts {
    /// Counts one holder more or less. Returns whether the prefix came or went.
    pub(crate) fn adjust(&mut self, prefix: IpNet, step: Step) -> bool {
        match (self.0.get_mut(&prefix), step) {
            (None, Step::Add) => {
                self.0.insert(prefix, 1);
                true
            }
            (Some(1), Step::Remove) => {
                self.0.remove(&prefix);
                true
            }
            (Some(count), _) => {
                step.apply(count);
                false
            }
            (None, Step::Remove) => false,
        }
    }

    pub(crate) fn within(&self, windows: &AddrSet) -> AddrSet {
        covered(&self.0, windows)
    }
}

/// The part of `windows` that the prefixes of `map` cover.
pub(crate) fn covered<T>(map: &JointPrefixMap<IpNet, T>, windows: &AddrSet) -> AddrSet {
    // Whichever of the two is smaller is walked.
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
