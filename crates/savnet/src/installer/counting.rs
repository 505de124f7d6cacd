//! The thread that reads the counters. With many interfaces that takes long, and no change may wait
//! for it.

use std::collections::BTreeMap;
use std::io;
use std::sync::mpsc;

use savnet_engine::report::DataplaneStatus;
use savnet_rules::{CounterReader, Counters, Dataplane, InterfaceName, Sample, Shortfall};

use super::answers::Answers;
use super::bypass::Bypasses;
use super::frames::Number;
use super::installation::{Changes, Installation};
use super::protocol::{Drops, FilterSummary, Outcome, State};
use crate::{backend, log};

/// More than all the daemon's clients can have waiting.
const QUEUE: usize = 64;

#[derive(Debug)]
enum Source {
    Reader(Box<dyn CounterReader>),
    /// From a data plane that has no reader just now.
    Read(Outcome<Counters>),
}

impl Source {
    fn of(dataplane: &mut dyn Dataplane) -> Self {
        match dataplane.counter_reader() {
            Some(reader) => Self::Reader(reader),
            None => Self::Read(dataplane.counters().map_err(|error| error.to_string())),
        }
    }

    fn read(self, interfaces: &[InterfaceName]) -> Outcome<Counters> {
        match self {
            Self::Reader(reader) => reader.read(interfaces).map_err(|error| error.to_string()),
            Self::Read(counters) => counters,
        }
    }
}

/// What the counters are read for.
#[derive(Debug)]
pub(super) enum Purpose {
    /// Only to notice links whose packets are not checked.
    Watch,
    State(Number, Vec<Shortfall>),
    Drops(Number, Outcome<Vec<Sample>>),
}

#[derive(Debug)]
struct Job {
    changes: Changes,
    status: DataplaneStatus,
    source: Source,
    purpose: Purpose,
}

#[derive(Debug)]
pub(super) struct Counting(mpsc::SyncSender<Job>);

/// It keeps its own summary of the filters, so a job costs the sender only what has changed.
#[derive(Debug)]
struct Worker {
    filters: BTreeMap<InterfaceName, FilterSummary>,
    bypasses: Bypasses,
    answers: Answers,
    found_orphaned_rules: bool,
}

impl Counting {
    pub(super) fn spawn(answers: Answers, found_orphaned_rules: bool) -> io::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let bypasses = Bypasses::default();
        let mut worker =
            Worker { filters: BTreeMap::new(), bypasses, answers, found_orphaned_rules };
        std::thread::Builder::new().name("counters".into()).spawn(move || {
            for job in queue {
                worker.run(job);
            }
        })?;
        Ok(Self(jobs))
    }

    pub(super) fn count(&self, installation: &mut Installation, purpose: Purpose) {
        let job = Job {
            changes: std::mem::take(&mut installation.changes),
            status: installation.status.clone(),
            source: Source::of(&mut *installation.dataplane),
            purpose,
        };
        // A thread that dies ends the process.
        _ = self.0.send(job);
    }
}

impl Worker {
    fn run(&mut self, Job { changes, status, source, purpose }: Job) {
        for (name, filter) in changes {
            match filter {
                Some(filter) => self.filters.insert(name, filter),
                None => self.filters.remove(&name),
            };
        }
        let counters = source.read(&Vec::from_iter(self.filters.keys().copied()));
        if let (Ok(counters), Purpose::Watch | Purpose::State(..)) = (&counters, &purpose) {
            self.bypasses.observe(self.filters.values(), counters);
        }
        let filters = || Vec::from_iter(self.filters.values().cloned());
        match purpose {
            Purpose::Watch => {}
            Purpose::State(number, shortfalls) => {
                let state = State {
                    status,
                    filters: filters(),
                    counters,
                    shortfalls,
                    bypassed: self.bypasses.interfaces().collect(),
                    has_orphaned_rules: self.found_orphaned_rules && backend::has_orphaned_rules(),
                    log_lines_suppressed: log::suppressed(),
                };
                self.answers.send(number, &state);
            }
            Purpose::Drops(number, samples) => {
                let drops =
                    |counters| Ok(Drops { filters: filters(), counters, samples: samples? });
                self.answers.send(number, &counters.and_then(drops));
            }
        }
    }
}
