//! One loaded program with its tables, which take updates until they are full.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use aya::EbpfLoader;
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier, Xdp};
use savnet_codec::Afi;
use savnet_rules::{Action, AddrSet, Filter, Filters, InterfaceName, Settings};

use super::tables::{self, LOCAL, PERMITTED, Tables, URPF_EXEMPT};
use super::trie::{Cells, Root};
use super::{Hook, TC_PROGRAM, XDP_PROGRAM, kernel_error};
use crate::kernel::Version;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/savnet.o");
/// The least room for updates: 1 MiB of cells, and a few interfaces.
const SPARE_CELLS: usize = 128 * 1024;
const SPARE_PORTS: usize = 64;
/// The XDP program reads frames that lie in several buffers.
const OLDEST_KERNEL_FOR_XDP: Version = Version(5, 18);

/// The tables have no room for an update.
#[derive(Debug)]
pub(super) struct Full;

#[derive(Debug)]
struct Port {
    number: usize,
    settings: Settings,
    /// By AFI.
    permitted: [Root; 2],
    urpf_exempt: [Root; 2],
    local: [Root; 2],
}

#[derive(Debug)]
pub(super) struct Program {
    descriptor: ProgramFd,
    /// The kernel's number for it.
    pub(super) id: u32,
}

impl Program {
    fn of(info: &ProgramInfo) -> io::Result<Self> {
        Ok(Self { descriptor: info.fd().map_err(kernel_error)?, id: info.id() })
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

#[derive(Debug)]
pub(super) struct Generation {
    pub(super) tables: Tables,
    pub(super) tc: Program,
    /// Or why there is none.
    pub(super) xdp: Result<Program, String>,
    cells: Cells,
    /// How many of `cells` the kernel has.
    published: usize,
    ports: BTreeMap<InterfaceName, Port>,
    /// Ports are not used twice, so that a new interface starts with no counts.
    next_port: usize,
}

fn local_addresses(settings: &Settings) -> AddrSet {
    settings.link.local_addresses.iter().copied().collect()
}

impl Port {
    fn new(number: usize, filter: &Filter, cells: &mut Cells) -> Self {
        let settings = filter.settings.clone();
        let [permitted, urpf_exempt, local] =
            [&filter.permitted, &settings.urpf_exempt, &local_addresses(&settings)]
                .map(|set| Afi::ALL.map(|afi| cells.build(set, afi)));
        Self { number, settings, permitted, urpf_exempt, local }
    }
}

impl Generation {
    /// Loads a program whose tables hold `filters` and have as much room again. It is attached to nothing.
    pub(super) fn load(
        loader: &mut EbpfLoader<'static>,
        hook: Hook,
        filters: &Filters,
    ) -> io::Result<Self> {
        let mut cells = Cells::default();
        let ports: BTreeMap<_, _> = filters
            .iter()
            .enumerate()
            .map(|(number, (&name, filter))| (name, Port::new(number, filter, &mut cells)))
            .collect();
        let size = |used: usize, spare| {
            u32::try_from(used + used.max(spare))
                .map_err(|_| io::Error::other("the lists are too long"))
        };
        let port_count = size(ports.len(), SPARE_PORTS)?;
        loader
            .map_max_entries(tables::PORTS, port_count)
            .map_max_entries(tables::TALLIES, port_count);
        let mut object = loader
            .map_max_entries(tables::CELLS, size(cells.cells.len(), SPARE_CELLS)?)
            .load(OBJECT)
            .map_err(kernel_error)?;

        macro_rules! load {
            ($kind:ty, $name:expr) => {{
                let program: &mut $kind = object
                    .program_mut($name)
                    .expect("the object has it")
                    .try_into()
                    .map_err(kernel_error)?;
                program.load().and_then(|()| program.info()).map_err(kernel_error)
            }};
        }
        let tc = load!(SchedClassifier, TC_PROGRAM)?;
        let xdp = match (hook, OLDEST_KERNEL_FOR_XDP.require()) {
            (Hook::Tc, _) => Err(io::Error::other("it was not asked for")),
            (Hook::Xdp, Err(error)) => Err(error),
            (Hook::Xdp, Ok(())) => load!(Xdp, XDP_PROGRAM).and_then(|info| Program::of(&info)),
        };
        let mut generation = Self {
            tables: Tables::of(&tc)?,
            tc: Program::of(&tc)?,
            xdp: xdp.map_err(|error| error.to_string()),
            cells,
            published: 0,
            next_port: ports.len(),
            ports,
        };
        generation.publish_cells();
        generation.ports.iter().for_each(|(&name, port)| generation.publish_port(name, port));
        Ok(generation)
    }

    pub(super) fn port(&self, name: InterfaceName) -> Option<usize> {
        self.ports.get(&name).map(|port| port.number)
    }

    pub(super) fn ports(&self) -> impl Iterator<Item = (InterfaceName, usize)> {
        self.ports.iter().map(|(&name, port)| (name, port.number))
    }

    pub(super) fn remove(&mut self, name: InterfaceName) {
        self.ports
            .remove(&name)
            .into_iter()
            .for_each(|port| self.tables.set_name(port.number, None));
    }

    /// After [`Full`] the kernel still has the old filter, and this generation takes no more updates.
    pub(super) fn update(
        &mut self,
        name: InterfaceName,
        filter: &Filter,
        touched: &AddrSet,
    ) -> Result<(), Full> {
        let port = match self.ports.remove(&name) {
            Some(old) => self.revise(old, filter, touched),
            None => {
                self.next_port += 1;
                Port::new(self.next_port - 1, filter, &mut self.cells)
            }
        };
        if self.cells.cells.len() > self.tables.cells.len()
            || self.next_port > self.tables.port_capacity()
        {
            return Err(Full);
        }
        // Dropping ends before the list changes, and begins after.
        if port.settings.effective_action() == Action::Count {
            self.tables.set_mode(port.number, &port.settings);
        }
        self.publish_cells();
        self.publish_port(name, &port);
        self.ports.insert(name, port);
        Ok(())
    }

    fn revise(&mut self, mut port: Port, filter: &Filter, touched: &AddrSet) -> Port {
        for (afi, root) in Afi::ALL.into_iter().zip(&mut port.permitted) {
            let spans = filter.permitted.span_count(afi);
            // Past a point, building anew is the quicker way.
            if root.is_outgrown(spans) || touched.span_count(afi) > spans / 4 + 64 {
                *root = self.cells.build(&filter.permitted, afi);
            } else {
                self.cells.update(*root, &filter.permitted, touched, afi);
            }
        }
        if port.settings.urpf_exempt != filter.settings.urpf_exempt {
            port.urpf_exempt =
                Afi::ALL.map(|afi| self.cells.build(&filter.settings.urpf_exempt, afi));
        }
        if port.settings.link.local_addresses != filter.settings.link.local_addresses {
            let addresses = local_addresses(&filter.settings);
            port.local = Afi::ALL.map(|afi| self.cells.build(&addresses, afi));
        }
        Port { settings: filter.settings.clone(), ..port }
    }

    /// New cells first, and then the entries that lead to them.
    fn publish_cells(&mut self) {
        let Cells { cells, stored } = &mut self.cells;
        let new = std::mem::replace(&mut self.published, cells.len())..cells.len();
        new.chain(stored.drain(..)).for_each(|index| self.tables.cells.set(index, cells[index]));
    }

    fn publish_port(&self, name: InterfaceName, port: &Port) {
        let roots = port
            .permitted
            .iter()
            .zip(PERMITTED..)
            .chain(port.urpf_exempt.iter().zip(URPF_EXEMPT..))
            .chain(port.local.iter().zip(LOCAL..));
        roots.for_each(|(root, word)| self.tables.set_word(port.number, word, root.0));
        self.tables.set_name(port.number, Some(name));
        self.tables.set_mode(port.number, &port.settings);
    }
}
