//! The table of methods. To add one, write a module with its [`Definition`], and give it a row here.

mod bar_sav;
pub(crate) mod bicone;
mod efp_urpf;
mod without_feeds;

use std::fmt;

pub use self::bicone::BiconeSettings;
use super::definition::{Definition, RpkiUse};
use crate::ListKind;

/// Declares [`Method`], with a variant for each row.
macro_rules! methods {
    ($($(#[$doc:meta])* $variant:ident => $definition:path,)*) => {
        /// How an external interface validates, on top of Set C.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Method {
            $($(#[$doc])* $variant,)*
        }

        impl Method {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn definition(self) -> &'static Definition {
                match self {
                    $(Self::$variant => &$definition,)*
                }
            }
        }
    };
}

methods! {
    /// Set C alone.
    Savnet => without_feeds::SAVNET,
    Acl => without_feeds::ACL,
    StrictUrpf => without_feeds::STRICT_URPF,
    Bicone => bicone::BICONE,
    BarSav => bar_sav::BAR_SAV,
    EfpUrpfA => efp_urpf::ALGORITHM_A,
    EfpUrpfB => efp_urpf::ALGORITHM_B,
}

impl Method {
    pub fn list(self) -> ListKind {
        self.definition().list
    }

    pub fn uses_routes(self) -> bool {
        self.definition().feeds.is_some()
    }

    pub fn uses_rpki(self) -> bool {
        self.rpki_use() >= RpkiUse::Records
    }

    /// Whether it leaves out the routes that are invalid by a ROA or an ASPA.
    pub fn validates_routes(self) -> bool {
        self.rpki_use() >= RpkiUse::Validation
    }

    fn rpki_use(self) -> RpkiUse {
        self.definition().feeds.as_ref().map_or(RpkiUse::None, |feeds| feeds.rpki)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.definition().name)
    }
}
