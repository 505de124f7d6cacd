//! One loaded program with its tables, which take updates until they are full.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::EbpfLoader;
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier, Xdp};
use savnet_codec::Afi;
use savnet_rules::{Action, AddrSet, Filter, Filters, InterfaceName, Settings};

use super::shortcuts::Shortcuts;
use super::tables::{self, LOCAL, PERMITTED, Tables, URPF_EXEMPT};
use super::trie::{Cells, Root, Run};
use super::{Hook, TC_PROGRAM, XDP_PROGRAM, kernel_error};
use crate::kernel::Version;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/savnet.o");
/// The least room for updates: 1 MiB of cells, and a few interfaces.
const SPARE_CELLS: usize = 128 * 1024;
const SPARE_PORTS: usize = 64;
/// After this long, no packet still reads the port or the cells of an interface that has gone.
const QUARANTINE: Duration = Duration::from_secs(1);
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
    shortcuts: Option<Shortcuts>,
    /// Its cells, or the first of many.
    runs: Vec<Run>,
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
    pub(super) tables: Arc<Tables>,
    pub(super) tc: Program,
    /// Or why there is none.
    pub(super) xdp: Result<Program, String>,
    cells: Cells,
    ports: BTreeMap<InterfaceName, Port>,
    /// The first that has never been used.
    next_port: usize,
    /// The ports of interfaces that have gone, each with when, the oldest first.
    retired: VecDeque<(Instant, Port)>,
}

fn local_addresses(settings: &Settings) -> AddrSet {
    settings.link.local_addresses.iter().copied().collect()
}

impl Port {
    fn new(number: usize, filter: &Filter, cells: &mut Cells) -> Self {
        let settings = filter.settings.clone();
        let ipv4 = cells.build(&filter.permitted, Afi::Ipv4);
        let (ipv6, shortcuts) = Shortcuts::build_trie(cells, &filter.permitted);
        let permitted = [ipv4, ipv6];
        let [urpf_exempt, local] = [&settings.urpf_exempt, &local_addresses(&settings)]
            .map(|set| Afi::ALL.map(|afi| cells.build(set, afi)));
        let runs = std::mem::take(&mut cells.allocated);
        Self { number, settings, permitted, urpf_exempt, local, shortcuts, runs }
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
            .map_max_entries(tables::CELLS, size(cells.len(), SPARE_CELLS)?)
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
            tables: Tables::of(&tc)?.into(),
            tc: Program::of(&tc)?,
            xdp: xdp.map_err(|error| error.to_string()),
            cells,
            retired: VecDeque::new(),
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
        if let Some(port) = self.ports.remove(&name) {
            self.tables.set_name(port.number, None);
            self.retired.push_back((Instant::now(), port));
        }
    }

    /// Subscribers that come and go would otherwise fill the tables, and a new generation takes as
    /// long as there are interfaces.
    fn free_port(&mut self) -> usize {
        let is_idle = |(since, _): &mut (Instant, _)| since.elapsed() >= QUARANTINE;
        if let Some((_, port)) = self.retired.pop_front_if(is_idle)
            && self.tables.reset_counts(port.number).is_ok()
        {
            port.runs.into_iter().for_each(|run| self.cells.release(run));
            return port.number;
        }
        self.next_port += 1;
        self.next_port - 1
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
            None => Port::new(self.free_port(), filter, &mut self.cells),
        };
        if self.cells.len() > self.tables.cells.len()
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
                match afi {
                    Afi::Ipv4 => *root = self.cells.build(&filter.permitted, afi),
                    Afi::Ipv6 => {
                        (*root, port.shortcuts) =
                            Shortcuts::build_trie(&mut self.cells, &filter.permitted);
                    }
                }
            } else {
                self.cells.update(*root, &filter.permitted, touched, afi);
                if let Some(shortcuts) = port.shortcuts.as_mut().filter(|_| afi == Afi::Ipv6) {
                    shortcuts.update(&mut self.cells, *root, touched);
                }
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
        port.runs.append(&mut self.cells.allocated);
        port.runs.truncate(Cells::MOST_RUNS);
        Port { settings: filter.settings.clone(), ..port }
    }

    fn publish_cells(&mut self) {
        self.cells.publish(|index, value| self.tables.cells.set(index, value));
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
