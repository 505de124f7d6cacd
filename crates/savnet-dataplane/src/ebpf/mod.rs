//! The eBPF data plane: one program for all interfaces, on tc ingress or XDP.
//!
//! Nothing is pinned. A program lives as long as it is attached, and its maps as long as it does, so
//! the rules outlive the process and end with their network namespace.

mod abi;
mod attachments;
mod errors;
mod found;
mod generation;
mod hooks;
mod shortcuts;
mod tables;
mod tcx;
mod trie;
mod words;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use aya::EbpfLoader;
use aya::programs::loaded_programs;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use savnet_codec::Afi;
use savnet_rules::{
    CounterReader, Counters, Dataplane, DataplaneError, Filters, InterfaceName, Sample, Settings,
    Shortfall, Touched, UrpfLimit,
};

use self::attachments::{Attacher, Attachments, Target};
use self::errors::{is_refusal, kernel_error};
use self::found::{Found, TablesInUse};
use self::generation::{Full, Generation};
pub use self::hooks::Hook;
use self::hooks::Hooks;
use self::tables::Tables;
use crate::kernel::{self, Version};
use crate::reverse_path;

/// Before this version, a route lookup did not name the route's link unless it knew the neighbour.
const OLDEST_KERNEL: Version = Version(5, 10);
/// Before this version, maps and programs counted as locked memory.
const FIRST_WITHOUT_MEMLOCK: Version = Version(5, 11);

/// How many links get their first program within one update, if the others may wait.
const LINKS_AT_ONCE: usize = 8;

/// Without the privilege to lift the limit, this raises the soft limit to the hard one.
fn raise_locked_memory_limit() {
    let memlock = Resource::RLIMIT_MEMLOCK;
    if setrlimit(memlock, RLIM_INFINITY, RLIM_INFINITY).is_err()
        && let Ok((_, hard)) = getrlimit(memlock)
    {
        _ = setrlimit(memlock, hard, hard);
    }
}

fn new_loader() -> EbpfLoader<'static> {
    let mut loader = EbpfLoader::new();
    let has_ipsec: &u32 = if kernel::has_ipsec() { &1 } else { &0 };
    loader.btf(None).override_global("has_ipsec", has_ipsec, true);
    loader
}

/// Filters with an eBPF program on each link, before netfilter and routing.
#[derive(Debug)]
pub struct Ebpf {
    hook: Hook,
    hooks: Hooks,
    /// How many links get their first program within one update.
    allowance: usize,
    /// Making the loader takes a while, so it is made when first needed and then kept.
    loader: Option<EbpfLoader<'static>>,
    /// `None` while we do not know what the kernel holds.
    installed: Option<Installed>,
}

#[derive(Debug)]
struct Installed {
    generation: Generation,
    attachments: Attachments,
    /// Whether an attachment was found missing.
    disturbed: bool,
}

impl Ebpf {
    /// Works on the caller's network namespace, and checks that we have the privilege.
    pub fn open(hook: Hook) -> Result<Self, DataplaneError> {
        let check = || {
            OLDEST_KERNEL.require()?;
            if FIRST_WITHOUT_MEMLOCK.require().is_err() {
                raise_locked_memory_limit();
            }
            let mut ebpf = Self::open_to_remove()?;
            if let Some(Err(error)) = loaded_programs().next()
                && is_refusal(&error)
            {
                return Err(kernel_error(error));
            }
            ebpf.hook = hook;
            Ok(ebpf)
        };
        check().map_err(DataplaneError::context("use eBPF"))
    }

    /// As [`open`](Self::open), but needs only the privilege to remove tc filters.
    pub fn open_to_remove() -> io::Result<Self> {
        let mut hooks = Hooks::open()?;
        hooks.check_privilege()?;
        Ok(Self { hook: Hook::Tc, hooks, allowance: usize::MAX, loader: None, installed: None })
    }

    /// The kernel takes milliseconds to give a link its first program. From now on an update does
    /// that only for a few links, and leaves the others to [`catch_up`](Dataplane::catch_up).
    pub fn attach_gradually(mut self) -> Self {
        self.allowance = LINKS_AT_ONCE;
        self
    }

    /// Loads a new generation, and puts it in the place of whatever is attached.
    fn rebuild(
        &mut self,
        filters: &Filters,
        previous: Option<Generation>,
    ) -> io::Result<Installed> {
        if cfg!(target_endian = "big") {
            return Err(io::Error::other(
                "the eBPF program runs only on little-endian hosts; use the nftables backend",
            ));
        }
        let loader = self.loader.get_or_insert_with(new_loader);
        let generation = Generation::load(loader, self.hook, filters)?;
        let found = Found::all(&mut self.hooks)?;
        let mut old_tables = BTreeMap::new();
        for (id, in_use) in found::tables(&found) {
            old_tables.insert(id, Arc::new(in_use.tables));
        }
        if let Some(previous) = previous {
            old_tables.insert(previous.tables.id, previous.tables);
        }

        let mut attachments = Attachments::default();
        let mut attacher = Attacher {
            hooks: &mut self.hooks,
            generation: &generation,
            found: &found,
            allowance: self.allowance,
        };
        for (&name, filter) in filters {
            attachments.extend(name, &Target::all(&filter.settings, self.hook), &mut attacher);
        }
        let wanted: BTreeMap<_, _> = attachments.places().collect();
        for left_over in found.iter().filter(|old| wanted.get(&old.link) != Some(&old.place)) {
            left_over.detach(&mut self.hooks)?;
        }

        let ports: BTreeMap<_, _> = generation.ports().collect();
        for old in old_tables.values() {
            generation.tables.inherit(old, |name| ports.get(&name).copied())?;
        }
        Ok(Installed { generation, attachments, disturbed: false })
    }

    fn attacher<'a>(&'a mut self, generation: &'a Generation) -> Attacher<'a> {
        Attacher { hooks: &mut self.hooks, generation, found: &[], allowance: self.allowance }
    }

    fn update(
        &mut self,
        installed: Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Installed> {
        let Installed { mut generation, mut attachments, disturbed } = installed;
        if disturbed {
            return self.rebuild(filters, Some(generation));
        }
        let hook = self.hook;
        let targets = |name| {
            filters.get(&name).map_or(Vec::new(), |filter| Target::all(&filter.settings, hook))
        };

        // All detaching comes first, since a link may have passed from one name to another.
        let mut attacher = self.attacher(&generation);
        for &name in touched.keys() {
            attachments.retain(name, &targets(name), &mut attacher);
        }

        for (&name, addresses) in touched {
            let Some(filter) = filters.get(&name) else {
                generation.remove(name);
                continue;
            };
            if let Err(Full) = generation.update(name, filter, addresses) {
                return self.rebuild(filters, Some(generation));
            }
        }

        // Attaching comes last, since a driver can take seconds to do it.
        let mut attacher = self.attacher(&generation);
        for &name in touched.keys() {
            attachments.extend(name, &targets(name), &mut attacher);
        }
        Ok(Installed { generation, attachments, disturbed })
    }

    /// Retries the attachments that failed, and returns whether another program has disturbed any.
    fn inspect(&mut self) -> io::Result<bool> {
        let Some(Installed { generation, attachments, disturbed }) = &mut self.installed else {
            return Ok(false);
        };
        let hooks = &mut self.hooks;
        attachments.retry_failures(&mut Attacher { hooks, generation, found: &[], allowance: 0 });
        if attachments.were_disturbed(&mut self.hooks, generation)? {
            *disturbed = true;
        }
        Ok(*disturbed)
    }

    fn detach_all(&mut self) -> io::Result<()> {
        for program in Found::all(&mut self.hooks)? {
            program.detach(&mut self.hooks)?;
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Reader(Arc<Tables>);

impl CounterReader for Reader {
    fn read(&self, _: &[InterfaceName]) -> Result<Counters, DataplaneError> {
        self.0.counters().map_err(DataplaneError::context("read our eBPF counters"))
    }
}

impl Dataplane for Ebpf {
    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        let found = Found::all(&mut self.hooks)
            .map_err(DataplaneError::context("read our eBPF programs"))?;
        let mut filters = Filters::new();
        for TablesInUse { tables, links } in found::tables(&found).into_values() {
            let ports = tables.ports_by_link();
            let in_use: BTreeSet<_> = links.iter().filter_map(|link| ports.get(link)).collect();
            for (port, name) in tables.named_ports() {
                if in_use.contains(&port) {
                    filters.insert(name, tables.filter(port));
                }
            }
        }
        Ok(filters)
    }

    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError> {
        let installed = match self.installed.take() {
            Some(installed) => self.update(installed, filters, touched),
            None => self.rebuild(filters, None),
        };
        self.installed =
            Some(installed.map_err(DataplaneError::context("update our eBPF programs"))?);
        Ok(())
    }

    fn was_disturbed(&mut self) -> Result<bool, DataplaneError> {
        self.inspect().map_err(DataplaneError::context("look at our eBPF programs"))
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        let counters = match &self.installed {
            Some(installed) => installed.generation.tables.counters(),
            None => Found::all(&mut self.hooks).and_then(|found| {
                let first = found::tables(&found).into_values().next();
                first.map_or(Ok(Counters::new()), |in_use| in_use.tables.counters())
            }),
        };
        counters.map_err(DataplaneError::context("read our eBPF counters"))
    }

    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        Some(Box::new(Reader(self.installed.as_ref()?.generation.tables.clone())))
    }

    fn catch_up(&mut self) -> bool {
        let Some(Installed { generation, attachments, .. }) = &mut self.installed else {
            return false;
        };
        let hooks = &mut self.hooks;
        attachments.attach_next(&mut Attacher { hooks, generation, found: &[], allowance: 0 })
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        let Some(installed) = &self.installed else { return Ok(Vec::new()) };
        installed
            .generation
            .tables
            .samples()
            .map_err(DataplaneError::context("read our eBPF samples"))
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        self.installed = None;
        self.detach_all().map_err(DataplaneError::context("remove our eBPF programs"))
    }

    fn urpf_limit(&self, settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
        reverse_path::ebpf_limit(settings, afi)
    }

    fn shortfalls(&self) -> Vec<Shortfall> {
        self.installed.as_ref().map_or(Vec::new(), |installed| installed.attachments.shortfalls())
    }
}
