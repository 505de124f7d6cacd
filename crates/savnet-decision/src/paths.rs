//! The copies of one SPA.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};

use smallvec::{SmallVec, smallvec};

use crate::path::{Fields, Path};

/// After [`select`](Self::select), the selected copy comes first. A table holds millions of these,
/// most with one copy, so the type is no larger than a [`Path`].
#[derive(Debug)]
pub(crate) enum Paths {
    /// There is no copy. The fields are those that were selected last, which a withdrawal repeats.
    Withdrawn(Fields),
    One(Path),
    /// At least two.
    Several(Box<SmallVec<[Path; 2]>>),
}

impl Paths {
    /// The index of the copy from a peer, or with `None` of our own.
    pub(crate) fn position(&self, from: Option<IpAddr>) -> Option<usize> {
        self.iter().position(|path| path.shared.from == from)
    }

    pub(crate) fn last_fields(&self) -> Fields {
        match self {
            Self::Withdrawn(fields) => *fields,
            Self::One(path) => path.fields,
            Self::Several(paths) => paths[0].fields,
        }
    }

    pub(crate) fn push(&mut self, new: Path) {
        *self = match self.take() {
            Self::Withdrawn(_) => Self::One(new),
            Self::One(old) => Self::Several(Box::new(smallvec![old, new])),
            Self::Several(mut paths) => {
                paths.push(new);
                Self::Several(paths)
            }
        };
    }

    pub(crate) fn remove(&mut self, index: usize) -> Path {
        match self.take() {
            Self::Withdrawn(_) => unreachable!("the caller has found the copy"),
            Self::One(path) => path,
            Self::Several(mut paths) => {
                let removed = paths.swap_remove(index);
                *self = if paths.len() == 1 {
                    Self::One(paths.remove(0))
                } else {
                    Self::Several(paths)
                };
                removed
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.take();
    }

    fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Withdrawn(self.last_fields()))
    }

    pub(crate) fn select(&mut self) {
        if let Self::Several(paths) = self {
            paths.sort_unstable_by_key(|path| Reverse(path.rank()));
        }
    }
}

impl Deref for Paths {
    type Target = [Path];

    fn deref(&self) -> &[Path] {
        match self {
            Self::Withdrawn(_) => &[],
            Self::One(path) => std::slice::from_ref(path),
            Self::Several(paths) => paths,
        }
    }
}

impl DerefMut for Paths {
    fn deref_mut(&mut self) -> &mut [Path] {
        match self {
            Self::Withdrawn(_) => &mut [],
            Self::One(path) => std::slice::from_mut(path),
            Self::Several(paths) => paths,
        }
    }
}
