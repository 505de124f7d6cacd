//! What a validator's export contains, whatever its format.

use std::time::SystemTime;

use savnet_rules::Rpki;

/// A validator's export: JSON or CSV, from rpki-client, Routinator, Fort or StayRTR.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    pub rpki: Rpki,
    /// When the validator made the export, if the file says so.
    pub built: Option<SystemTime>,
    /// When the export becomes too old to enforce. This is known only if the file says when it was
    /// made, or when its records expire.
    pub expires: Option<SystemTime>,
    /// Something that the operator should know about the file.
    pub warning: Option<String>,
}
