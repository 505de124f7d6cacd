//! The answer to `savnet explain`.

/// The verdict for one source on one interface, and the reasons for it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    pub permitted: bool,
    pub reasons: Vec<String>,
}
