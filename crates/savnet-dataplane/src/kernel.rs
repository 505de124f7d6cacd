//! What the running kernel can do.

use std::path::Path;
use std::{fmt, io};

/// The major and the minor number of a Linux release.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub(crate) u32, pub(crate) u32);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

impl Version {
    /// `None` if the kernel's release does not start with two numbers.
    pub(crate) fn running() -> Option<Self> {
        let names = nix::sys::utsname::uname().ok()?;
        let mut numbers = names.release().to_str()?.split(|c: char| !c.is_ascii_digit());
        Some(Self(numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    }

    /// Fails if the running kernel is older than this.
    pub(crate) fn require(self) -> io::Result<()> {
        match Self::running() {
            Some(running) if running < self => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                format!("that needs Linux {self} or later, and this is Linux {running}"),
            )),
            _ => Ok(()),
        }
    }
}

/// A kernel that was built without IPsec refuses any rule or program that asks about it.
pub(crate) fn has_ipsec() -> bool {
    Path::new("/proc/sys/net/core/xfrm_acq_expires").exists()
}
