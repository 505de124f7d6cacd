//! Prefixes that several sources may hold at once.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::Span;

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

    pub(crate) fn within(&self, window: IpNet) -> impl Iterator<Item = Span> {
        covered(&self.0, window)
    }
}

/// Spans, perhaps nested, that add up to the part of `window` that `map`'s prefixes cover.
pub(crate) fn covered<T>(
    map: &JointPrefixMap<IpNet, T>,
    window: IpNet,
) -> impl Iterator<Item = Span> {
    let whole = map.get_spm_prefix(&window).map(|_| window);
    let parts = whole.is_none().then(|| map.children(&window).map(|(prefix, _)| prefix));
    whole.into_iter().chain(parts.into_iter().flatten()).map(Span::from)
}
