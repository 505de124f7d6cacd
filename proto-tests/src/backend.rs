//! The data planes, for tests that run on each.

use savnet_dataplane::Nftables;
use savnet_lab::Namespace;
use savnet_rules::{Dataplane, Filters};

use crate::sh;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Nftables,
}

impl Backend {
    /// Its lines under `[dataplane]`.
    pub fn keys(self) -> &'static str {
        match self {
            Self::Nftables => "backend = \"nftables\"\n",
        }
    }

    pub fn open(self, namespace: &Namespace) -> Box<dyn Dataplane> {
        let open = || -> anyhow::Result<Box<dyn Dataplane>> {
            Ok(match self {
                Self::Nftables => Box::new(Nftables::open()?),
            })
        };
        namespace.enter(open).unwrap()
    }

    /// `None` if a daemon changed the rules too fast for them to be read.
    pub fn read_back(self, namespace: &Namespace) -> Option<Filters> {
        self.open(namespace).read_back().ok()
    }

    /// What a careless administrator would do.
    pub fn remove_from_outside(self, namespace: &Namespace) {
        let script = match self {
            Self::Nftables => "nft flush ruleset",
        };
        sh(Some(namespace), script);
    }
}
