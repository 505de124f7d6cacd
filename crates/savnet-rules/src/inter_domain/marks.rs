//! The addresses whose verdict must be evaluated again.

use ipnet::IpNet;

use crate::addresses::default_routes;

#[derive(Debug, Clone)]
pub(crate) enum Marks {
    Prefixes(Vec<IpNet>),
    Everything,
}

impl Default for Marks {
    fn default() -> Self {
        Self::Prefixes(Vec::new())
    }
}

impl Marks {
    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Prefixes(prefixes) if prefixes.is_empty())
    }

    pub(crate) fn add(&mut self, new: impl IntoIterator<Item = IpNet>) {
        if let Self::Prefixes(prefixes) = self {
            prefixes.extend(new);
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        match other {
            Self::Prefixes(prefixes) => self.add(prefixes),
            Self::Everything => *self = Self::Everything,
        }
    }

    /// Marks everything if there are more than `most` marks, since that is then quicker to evaluate.
    pub(crate) fn limit_to(&mut self, most: usize) {
        if matches!(self, Self::Prefixes(prefixes) if prefixes.len() > most) {
            *self = Self::Everything;
        }
    }

    /// The marked addresses, as sorted prefixes that do not overlap.
    pub(crate) fn windows(&self) -> Vec<IpNet> {
        let Self::Prefixes(prefixes) = self else { return default_routes().collect() };
        let mut windows = prefixes.clone();
        windows.sort_unstable();
        windows.dedup_by(|next, kept| kept.contains(&*next));
        windows
    }
}
