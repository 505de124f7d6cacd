//! One loaded program with its tables, which take updates until they are full.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::EbpfLoader;
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier, Xdp};
use savnet_codec::Afi;
use savnet_rules::{Action, AddrSet, Filter, Filters, InterfaceName, Sample, Settings};

use super::abi::{TC_PROGRAM, XDP_PROGRAM, map, word};
use super::errors::kernel_error;
use super::hooks::Hook;
use super::shortcuts::Shortcuts;
use super::tables::Tables;
use super::trie::{Cells, Root, Run};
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

/// The daemon's copy of one interface's entry in the map of ports.
#[derive(Debug)]
struct Port {
    number: usize,
    settings: Settings,
    /// By AFI.
    permitted: [Root; 2],
    urpf_exempt: [Root; 2],
    local: [Root; 2],
    shortcuts: Option<Shortcuts>,
    /// The cells that the port uses, up to [`Cells::MOST_RUNS`] runs of them.
    runs: Vec<Run>,
}

#[derive(Debug)]
pub(super) struct Program {
    descriptor: ProgramFd,
    /// The kernel's number for the program.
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
    /// The XDP program, or why there is none.
    pub(super) xdp: Result<Program, String>,
    cells: Cells,
    ports: BTreeMap<InterfaceName, Port>,
    /// The first port that has never been used.
    next_port: usize,
    /// The ports of interfaces that have gone, the oldest first.
    retired: VecDeque<RetiredPort>,
}

#[derive(Debug)]
struct RetiredPort {
    port: Port,
    since: Instant,
}

fn local_addresses(settings: &Settings) -> AddrSet {
    settings.link.local_addresses.iter().copied().collect()
}

/// Twice what is used, and at least `least_room` more than that.
fn size_with_room(used: usize, least_room: usize) -> io::Result<u32> {
    u32::try_from(used + used.max(least_room))
        .map_err(|_| io::Error::other("the lists are too long"))
}

impl Port {
    fn new(number: usize, filter: &Filter, cells: &mut Cells) -> Self {
        let settings = filter.settings.clone();
        let ipv4 = cells.build(&filter.permitted, Afi::Ipv4);
        let (ipv6, shortcuts) = Shortcuts::build_trie(cells, &filter.permitted);
        let permitted = [ipv4, ipv6];
        let urpf_exempt = Afi::ALL.map(|afi| cells.build(&settings.urpf_exempt, afi));
        let addresses = local_addresses(&settings);
        let local = Afi::ALL.map(|afi| cells.build(&addresses, afi));
        let runs = std::mem::take(&mut cells.allocated);
        Self { number, settings, permitted, urpf_exempt, local, shortcuts, runs }
    }
}

impl Generation {
    /// Loads a program whose tables hold `filters` and have room to double. The program is not
    /// attached yet.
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

        let port_count = size_with_room(ports.len(), SPARE_PORTS)?;
        let mut object = loader
            .map_max_entries(map::PORTS, port_count)
            .map_max_entries(map::TALLIES, port_count)
            .map_max_entries(map::CELLS, size_with_room(cells.len(), SPARE_CELLS)?)
            .map_max_entries(map::SAMPLES, Sample::CAPACITY)
            .load(OBJECT)
            .map_err(kernel_error)?;

        macro_rules! load {
            ($kind:ty, $name:expr) => {{
                let program: &mut $kind = object
                    .program_mut($name)
                    .expect("savnet.o has both programs")
                    .try_into()
                    .map_err(kernel_error)?;
                program.load().and_then(|()| program.info()).map_err(kernel_error)
            }};
        }
        let tc = load!(SchedClassifier, TC_PROGRAM)?;
        let xdp = match (hook, OLDEST_KERNEL_FOR_XDP.require()) {
            (Hook::Tc, _) => Err(io::Error::other("XDP is not configured")),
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
        for (&name, port) in &generation.ports {
            generation.publish_port(name, port);
        }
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
            self.retired.push_back(RetiredPort { port, since: Instant::now() });
        }
    }

    /// Reuses a retired port if it can. Otherwise subscribers that come and go would fill the tables,
    /// and the time for a new generation grows with the number of interfaces.
    fn free_port(&mut self) -> usize {
        let is_idle = |retired: &mut RetiredPort| retired.since.elapsed() >= QUARANTINE;
        if let Some(RetiredPort { port, .. }) = self.retired.pop_front_if(is_idle)
            && self.tables.reset_counts(port.number).is_ok()
        {
            for run in port.runs {
                self.cells.release(run);
            }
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
            // For a large change, building a new trie is quicker than updating the old one.
            if root.is_outgrown(spans) || touched.span_count(afi) > spans / 4 + 64 {
                match afi {
                    Afi::Ipv4 => *root = self.cells.build(&filter.permitted, afi),
                    Afi::Ipv6 => {
                        let (new_root, shortcuts) =
                            Shortcuts::build_trie(&mut self.cells, &filter.permitted);
                        *root = new_root;
                        port.shortcuts = shortcuts;
                    }
                }
            } else {
                self.cells.update(*root, &filter.permitted, touched, afi);
                if afi == Afi::Ipv6
                    && let Some(shortcuts) = &mut port.shortcuts
                {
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
        for (first_word, roots) in [
            (word::PERMITTED, port.permitted),
            (word::URPF_EXEMPT, port.urpf_exempt),
            (word::LOCAL, port.local),
        ] {
            for (root, word) in roots.into_iter().zip(first_word..) {
                self.tables.set_word(port.number, word, root.0);
            }
        }
        self.tables.set_name(port.number, Some(name));
        self.tables.set_mode(port.number, &port.settings);
    }
}
