//! The data planes, for tests that run on each.

use savnet_dataplane::{Ebpf, Hook, Nftables};
use savnet_lab::Namespace;
use savnet_rules::{Dataplane, Device, Filters};

use crate::{has_root, isolated, sh};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Nftables,
    Tc,
    Xdp,
}

impl Backend {
    pub const ALL: [Self; 3] = [Self::Nftables, Self::Tc, Self::Xdp];

    /// Runs a test's body in isolation, if we have the privilege that the backend needs.
    pub fn test(self, body: impl FnOnce()) {
        if self == Self::Nftables || has_root("eBPF") {
            isolated(body);
        }
    }

    /// The backend's lines under `[dataplane]`.
    pub fn keys(self) -> &'static str {
        match self {
            Self::Nftables => "backend = \"nftables\"\n",
            Self::Tc => "backend = \"ebpf\"\n",
            Self::Xdp => "backend = \"ebpf\"\nebpf_hook = \"xdp\"\n",
        }
    }

    pub fn open(self, namespace: &Namespace) -> Box<dyn Dataplane> {
        let open = || -> anyhow::Result<Box<dyn Dataplane>> {
            Ok(match self {
                Self::Nftables => Box::new(Nftables::open()?),
                Self::Tc => Box::new(Ebpf::open(Hook::Tc)?),
                Self::Xdp => Box::new(Ebpf::open(Hook::Xdp)?),
            })
        };
        namespace.enter(open).unwrap()
    }

    /// The filters in a namespace's kernel, or `None` if a daemon changed them while they were read.
    pub fn read_back(self, namespace: &Namespace) -> Option<Filters> {
        self.open(namespace).read_back().ok()
    }

    /// Describes a link to a data plane, or returns `None` if there is no such link.
    pub fn device(namespace: &Namespace, interface: &str) -> Option<Device> {
        let index =
            namespace.enter(|| std::io::Result::Ok(nix::net::if_::if_nametoindex(interface)?));
        index.ok().map(|index| Device { index, ethernet: true, shared: false })
    }

    /// Removes the filters without telling the daemon, as a careless administrator would.
    pub fn remove_from_outside(self, namespace: &Namespace) {
        let script = match self {
            Self::Nftables => "nft flush ruleset",
            // The `tc` command cannot detach a tcx program.
            Self::Tc => return self.open(namespace).flush().unwrap(),
            Self::Xdp => {
                "for link in $(ip -br link | cut -d@ -sf1); do ip link set $link xdp off; done"
            }
        };
        sh(Some(namespace), script);
    }
}
