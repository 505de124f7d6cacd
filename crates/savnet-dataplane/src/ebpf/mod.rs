//! The eBPF data plane: one program for all interfaces, on tc ingress or XDP.
//!
//! Nothing is pinned. A program lives as long as it is attached, and its maps as long as it does, so
//! the rules outlive the process and end with their network namespace.

mod generation;
mod hooks;
mod tables;
mod tcx;
mod trie;

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;

use aya::EbpfLoader;
use aya::programs::{ProgramError, ProgramFd, ProgramInfo, loaded_programs};
use savnet_rules::{
    Counters, Dataplane, DataplaneError, Device, Filters, InterfaceName, Sample, Touched,
};

use self::generation::{Full, Generation};
pub use self::hooks::Hook;
use self::hooks::{Hooks, Place};
use self::tables::Tables;

const TC_PROGRAM: &str = "savnet_tc";
const XDP_PROGRAM: &str = "savnet_xdp";

/// The system's error inside one of aya's, where there is one, since callers look at its kind.
fn kernel_error(error: impl Error + 'static) -> io::Error {
    let chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let kind = chain
        .clone()
        .find_map(|cause| cause.downcast_ref::<io::Error>())
        .map_or(io::ErrorKind::Other, io::Error::kind);
    let words = chain.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    // A verifier's log runs to megabytes, and ends with the cause.
    io::Error::new(kind, &words[words.floor_char_boundary(words.len().saturating_sub(600))..])
}

/// Other errors in a list of programs are of those that went while it was read.
fn is_refusal(error: &ProgramError) -> bool {
    matches!(error, ProgramError::SyscallError(error) if error.io_error.kind() != io::ErrorKind::NotFound)
}

#[derive(Debug)]
pub struct Ebpf {
    hook: Hook,
    hooks: Hooks,
    /// Made when first needed, which takes a while, and then kept.
    loader: Option<EbpfLoader<'static>>,
    /// `None` while we do not know what the kernel holds.
    installed: Option<Installed>,
}

#[derive(Debug)]
struct Installed {
    generation: Generation,
    attached: BTreeMap<InterfaceName, (Device, Place)>,
    /// Whether an attachment was found missing.
    disturbed: bool,
}

/// A program of ours that is attached, by this process or an earlier one.
struct Found {
    link: u32,
    place: Place,
    /// `None` if we may not look at programs.
    program: Option<Rc<ProgramInfo>>,
}

impl Found {
    fn descriptor(&self) -> Option<ProgramFd> {
        self.program.as_ref()?.fd().ok()
    }
}

impl Ebpf {
    /// Works on the caller's network namespace, and checks that we may.
    pub fn open(hook: Hook) -> Result<Self, DataplaneError> {
        let check = || {
            let mut ebpf = Self::open_to_remove()?;
            loaded_programs()
                .next()
                .filter(|it| it.as_ref().is_err_and(is_refusal))
                .transpose()
                .map_err(kernel_error)?;
            ebpf.hook = hook;
            Ok(ebpf)
        };
        check().map_err(DataplaneError::context("use eBPF"))
    }

    /// As [`open`](Self::open), but content with the privilege to remove tc filters.
    pub fn open_to_remove() -> io::Result<Self> {
        let mut hooks = Hooks::open()?;
        hooks.check_privilege()?;
        Ok(Self { hook: Hook::Tc, hooks, loader: None, installed: None })
    }

    fn find(&mut self) -> io::Result<Vec<Found>> {
        let mut found = Vec::new();
        let links = self.hooks.links()?;
        let ours =
            |info: &ProgramInfo| matches!(info.name_as_str(), Some(TC_PROGRAM | XDP_PROGRAM));
        let programs: Vec<_> = loaded_programs()
            .take_while(|it| !it.as_ref().is_err_and(is_refusal))
            .flatten()
            .filter(ours)
            .map(Rc::new)
            .collect();
        let program = |id| programs.iter().find(|info| info.id() == id).cloned();
        for (link, xdp) in links {
            let filter = self.hooks.filter_program(link)?;
            found.extend(filter.map(|id| Found {
                link,
                place: Place::Filter,
                program: program(id),
            }));
            let others = self
                .hooks
                .tcx
                .programs(link)
                .into_iter()
                .map(|id| (Place::Tcx, id))
                .chain(xdp.map(|id| (Place::Xdp, id)));
            found.extend(others.filter_map(|(place, id)| {
                Some(Found { link, place, program: Some(program(id)?) })
            }));
        }
        Ok(found)
    }

    /// The tables of the programs that were found, each once, and each with its links.
    fn tables_of(found: &[Found]) -> BTreeMap<u32, (Tables, Vec<u32>)> {
        let (mut by_program, mut all) =
            (BTreeMap::<_, (_, Vec<_>)>::new(), BTreeMap::<_, (_, Vec<_>)>::new());
        for (link, program) in
            found.iter().filter_map(|found| Some((found.link, found.program.as_ref()?)))
        {
            by_program.entry(program.id()).or_insert((program, Vec::new())).1.push(link);
        }
        // Tables of a layout that we do not know are as good as none.
        for (tables, links) in by_program
            .into_values()
            .filter_map(|(program, links)| Some((Tables::of(program).ok()?, links)))
        {
            all.entry(tables.id).or_insert((tables, Vec::new())).1.extend(links);
        }
        all
    }

    /// Loads a new generation, and puts it in the place of whatever is attached.
    fn rebuild(
        &mut self,
        filters: &Filters,
        previous: Option<Generation>,
    ) -> io::Result<Installed> {
        if cfg!(target_endian = "big") {
            return Err(io::Error::other(
                "the program is built for little-endian hosts; take the backend nftables",
            ));
        }
        let loader = self.loader.get_or_insert_with(EbpfLoader::new).btf(None);
        let generation = Generation::load(loader, self.hook, filters)?;
        let mut installed = Installed { generation, attached: BTreeMap::new(), disturbed: false };
        let found = self.find()?;
        let mut old: BTreeMap<_, _> =
            Self::tables_of(&found).into_iter().map(|(id, (tables, _))| (id, tables)).collect();
        old.extend(previous.map(|previous| (previous.tables.id, previous.tables)));

        for (name, device) in
            filters.iter().filter_map(|(&name, filter)| Some((name, filter.settings.device?)))
        {
            self.attach(&mut installed, name, device, &found)?;
        }
        let wanted: BTreeMap<_, _> =
            installed.attached.values().map(|&(device, place)| (device.index, place)).collect();
        found
            .iter()
            .filter(|it| wanted.get(&it.link) != Some(&it.place))
            .try_for_each(|it| self.detach(it))?;

        let ports: BTreeMap<_, _> = installed.generation.ports().collect();
        old.values().try_for_each(|old| {
            installed.generation.tables.inherit(old, |name| ports.get(&name).copied())
        })?;
        Ok(installed)
    }

    /// Takes the place of what was `found` on the link, if it can.
    fn attach(
        &mut self,
        installed: &mut Installed,
        name: InterfaceName,
        device: Device,
        found: &[Found],
    ) -> io::Result<()> {
        let (generation, link) = (&installed.generation, device.index);
        generation.tables.set_link(link, generation.port(name))?;
        let old = |place| found.iter().find(|it| (it.link, it.place) == (link, place));
        let in_driver = (self.hook == Hook::Xdp).then(|| match device {
            Device { ethernet: false, .. } => Err(io::Error::other("it has no Ethernet header")),
            // With VLAN offload, XDP cannot even see the tag.
            Device { shared: true, .. } => Err(io::Error::other(
                "XDP cannot tell its packets from those of its VLANs or macvlans",
            )),
            _ => self.hooks.attach_xdp(
                link,
                generation.program(Hook::Xdp).0,
                old(Place::Xdp).is_some(),
            ),
        });
        let warn = |error: &io::Error| tracing::warn!(interface = %name, "using tc instead of XDP: {error}");
        let place = match in_driver.and_then(|outcome| outcome.inspect_err(warn).ok()) {
            Some(place) => place,
            None => {
                let old = old(Place::Tcx).and_then(Found::descriptor);
                self.hooks.attach_tc(
                    link,
                    generation.program(Hook::Tc).0,
                    old.as_ref().map(AsFd::as_fd),
                )?
            }
        };
        installed.attached.insert(name, (device, place));
        Ok(())
    }

    fn detach(&mut self, found: &Found) -> io::Result<()> {
        self.hooks.detach(found.link, found.place, found.descriptor().as_ref().map(AsFd::as_fd))
    }

    fn update(
        &mut self,
        mut installed: Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Installed> {
        if installed.disturbed {
            return self.rebuild(filters, Some(installed.generation));
        }
        // All detaching comes first, since a link may have passed from one name to another.
        let device = |name| filters.get(&name).and_then(|filter| filter.settings.device);
        for &name in touched.keys() {
            if let Some(&(old, place)) =
                installed.attached.get(&name).filter(|(old, _)| Some(*old) != device(name))
            {
                installed.attached.remove(&name);
                installed.generation.tables.set_link(old.index, None)?;
                self.hooks.detach(
                    old.index,
                    place,
                    Some(installed.generation.program(Hook::Tc).0),
                )?;
            }
        }
        for (&name, addresses) in touched {
            let Some(filter) = filters.get(&name) else {
                installed.generation.remove(name);
                continue;
            };
            if let Err(Full) = installed.generation.update(name, filter, addresses) {
                return self.rebuild(filters, Some(installed.generation));
            }
            if let Some(device) = device(name).filter(|_| !installed.attached.contains_key(&name)) {
                self.attach(&mut installed, name, device, &[])?;
            }
        }
        Ok(installed)
    }

    fn check(&mut self) -> io::Result<bool> {
        let Some(installed) = &mut self.installed else { return Ok(false) };
        let mut missing = Vec::new();
        let ours = installed.generation.program(Hook::Tc).1;
        for &(Device { index, .. }, place) in installed.attached.values() {
            match place {
                Place::Tcx if !self.hooks.tcx.programs(index).contains(&ours) => {
                    missing.push(index)
                }
                Place::Filter if self.hooks.filter_program(index)? != Some(ours) => {
                    missing.push(index)
                }
                _ => {}
            }
        }
        let in_driver = || installed.attached.values().filter(|(_, place)| *place == Place::Xdp);
        if !missing.is_empty() || in_driver().next().is_some() {
            // A link that has gone took its program with it, and was not disturbed.
            let links: BTreeMap<_, _> = self.hooks.links()?.into_iter().collect();
            let replaced = |link| {
                links
                    .get(&link)
                    .is_some_and(|&xdp| xdp != Some(installed.generation.program(Hook::Xdp).1))
            };
            installed.disturbed |= missing.iter().any(|link| links.contains_key(link))
                || in_driver().any(|(device, _)| replaced(device.index));
        }
        Ok(installed.disturbed)
    }
}

impl Dataplane for Ebpf {
    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        let found = self.find().map_err(DataplaneError::context("read our eBPF programs"))?;
        let mut filters = Filters::new();
        for (tables, links) in Self::tables_of(&found).into_values() {
            let in_use: Vec<_> =
                links.into_iter().filter_map(|link| tables.port_of(link)).collect();
            filters.extend(
                tables
                    .named_ports()
                    .filter(|(port, _)| in_use.contains(port))
                    .map(|(port, name)| (name, tables.filter(port))),
            );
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
        self.check().map_err(DataplaneError::context("look at our eBPF programs"))
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        let read = |tables: &Tables| {
            tables
                .named_ports()
                .map(|(port, name)| Ok((name, tables.tallies(port)?)))
                .collect::<io::Result<Counters>>()
        };
        let counters = match &self.installed {
            Some(installed) => read(&installed.generation.tables),
            None => self.find().and_then(|found| {
                Self::tables_of(&found)
                    .values()
                    .next()
                    .map_or(Ok(Counters::new()), |it| read(&it.0))
            }),
        };
        counters.map_err(DataplaneError::context("read our eBPF counters"))
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        let samples = self
            .installed
            .as_ref()
            .map_or(Ok(Vec::new()), |installed| installed.generation.tables.samples());
        samples.map_err(DataplaneError::context("read our eBPF samples"))
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        self.installed = None;
        let detached =
            self.find().and_then(|found| found.iter().try_for_each(|it| self.detach(it)));
        detached.map_err(DataplaneError::context("remove our eBPF programs"))
    }
}
