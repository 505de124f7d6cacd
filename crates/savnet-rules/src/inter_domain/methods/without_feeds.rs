//! The methods that need neither routes nor RPKI data, and so have no algorithm of their own.

use crate::inter_domain::definition::Definition;
use crate::{ListKind, Urpf};

/// Blocks Set C, as every other method does too.
pub(super) const SAVNET: Definition =
    Definition { name: "savnet", list: ListKind::Block, urpf: Urpf::None, feeds: None };

/// Allows the interface's configured prefixes.
pub(super) const ACL: Definition =
    Definition { name: "acl", list: ListKind::Allow, urpf: Urpf::None, feeds: None };

/// Has the kernel check that the route to the source leads out of the interface (RFC 3704).
pub(super) const STRICT_URPF: Definition =
    Definition { name: "strict-urpf", list: ListKind::Block, urpf: Urpf::Strict, feeds: None };
