//! How far the methods have come with their evidence.

/// How far a [`Tracker`](super::Tracker) has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Progress {
    /// The lists follow from the latest evidence.
    CaughtUp,
    /// A large change has been taken in, and newer evidence came meanwhile.
    Behind,
    /// Only a part of a large change has been taken in.
    Midway,
}
