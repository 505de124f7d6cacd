//! Stands in for `system_calls.rs` on the processors for which seccompiler makes no filter.

use super::role::Role;

pub(super) fn filter(_: Role) -> anyhow::Result<()> {
    anyhow::bail!("savnet has no filter for this processor")
}
