//! What the watcher tells the rules.

use savnet_rules::{Fact, InterfaceName, Link, Rules};

/// A change that concerns an interface of the policy.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// The link's new description, or `None` if the link is gone.
    Link(InterfaceName, Option<Link>),
    /// A fact, and whether it is now present.
    Fact(Fact, bool),
}

impl Change {
    pub fn apply(self, rules: &mut Rules) {
        match self {
            Self::Link(name, link) => rules.handle_link(name, link),
            Self::Fact(fact, present) => rules.handle_fact(fact, present),
        }
    }
}
