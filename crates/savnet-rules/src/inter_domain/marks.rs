//! The addresses whose verdict must be worked out again.

use ipnet::IpNet;

use crate::addresses::whole_space;

#[derive(Debug, Clone, Default)]
pub(crate) struct Marks {
    prefixes: Vec<IpNet>,
    everything: bool,
}

impl Marks {
    pub(crate) fn everything() -> Self {
        Self { prefixes: Vec::new(), everything: true }
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.everything
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.everything && self.prefixes.is_empty()
    }

    pub(crate) fn add(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        if !self.everything {
            self.prefixes.extend(prefixes);
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.everything |= other.everything;
        self.add(other.prefixes);
    }

    /// Past this many marks, it is quicker to work out everything.
    pub(crate) fn limit_to(&mut self, most: usize) {
        if self.prefixes.len() > most {
            *self = Self::everything();
        }
    }

    /// Prefixes that do not overlap, in order.
    pub(crate) fn windows(&self) -> Vec<IpNet> {
        if self.everything {
            return whole_space().collect();
        }
        let mut windows = self.prefixes.clone();
        windows.sort_unstable();
        windows.dedup_by(|next, kept| kept.contains(&*next));
        windows
    }
}
