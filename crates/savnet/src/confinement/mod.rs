//! Takes from each process what it does not need: capabilities, write access and system calls.
//!
//! Each step holds for the calling thread and the threads that it starts later, so a process must be
//! confined before it has any others. A step that the kernel or a service manager refuses becomes a
//! warning: a router that filters with less confinement is better than one that does not filter.

mod role;
#[cfg_attr(
    not(all(
        target_endian = "little",
        any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")
    )),
    path = "no_filter.rs"
)]
mod system_calls;

use std::path::Path;

use anyhow::ensure;
use landlock::{
    ABI, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, path_beneath_rules,
};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use self::role::Role;

/// The daemon may write only within `directories`. Returns a warning for each step that failed.
pub(crate) fn confine_daemon(directories: &[&Path]) -> Vec<String> {
    confine(Role::Daemon, CapabilitySet::empty(), directories)
}

/// Of the `needed` capabilities it keeps those that it has. Returns a warning for each step that failed.
pub(crate) fn confine_installer(needed: CapabilitySet) -> Vec<String> {
    confine(Role::Installer, needed, &[])
}

fn confine(role: Role, needed: CapabilitySet, directories: &[&Path]) -> Vec<String> {
    let steps = [
        ("keeps capabilities that it does not need", drop_capabilities(needed)),
        ("could gain privileges", thread::set_no_new_privs(true).map_err(Into::into)),
        ("can write all of root's files", restrict_writes(directories)),
        ("has no system call filter of its own", system_calls::filter(role)),
    ];
    let mut warnings = Vec::new();
    for (shortfall, outcome) in steps {
        if let Err(error) = outcome {
            warnings.push(format!("the {role} {shortfall}: {error:#}; see docs/security.md"));
        }
    }
    warnings
}

fn drop_capabilities(needed: CapabilitySet) -> anyhow::Result<()> {
    let held = thread::capabilities(None)?;
    if held.effective.contains(CapabilitySet::SETPCAP) {
        for number in 0..u64::BITS {
            let capability = CapabilitySet::from_bits_retain(1 << number);
            if !needed.contains(capability) {
                // The kernel refuses the numbers that it does not know.
                _ = thread::remove_capability_from_bounding_set(capability);
            }
        }
    }
    // Without inheritable capabilities, the kernel clears the ambient ones too.
    let kept = held.permitted & needed;
    let wanted =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    if held != wanted {
        thread::set_capabilities(None, wanted)?;
    }
    Ok(())
}

/// Root owns most files, and needs no capability to write them. For any other user the files' own
/// permissions are protection enough, so a kernel without Landlock earns no warning.
fn restrict_writes(directories: &[&Path]) -> anyhow::Result<()> {
    let restrict = || {
        let all_writes = AccessFs::from_write(ABI::V3);
        let files = AccessFs::MakeReg | AccessFs::WriteFile | AccessFs::RemoveFile;
        let rules = path_beneath_rules(directories, files | AccessFs::MakeDir);
        let ruleset = Ruleset::default().handle_access(all_writes)?.create()?.add_rules(rules)?;
        let is_enforced = ruleset.restrict_self()?.ruleset != RulesetStatus::NotEnforced;
        ensure!(is_enforced, "this kernel has no Landlock");
        Ok(())
    };
    restrict().or_else(|error| if nix::unistd::geteuid().is_root() { Err(error) } else { Ok(()) })
}
