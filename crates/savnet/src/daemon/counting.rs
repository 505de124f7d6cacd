//! The thread that reads the counters. With many interfaces that takes long, and no change may wait
//! for it.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, TrySendError};

use anyhow::Context;
use savnet_engine::report::DataplaneStatus;
use savnet_rules::{CounterReader, Counters, Dataplane, DataplaneError, InterfaceName, Shortfall};

use super::bypass::Bypasses;
use super::installed::{self, FilterState, State};
use super::installer::Reply;
use crate::report::Drops;

/// More than all control clients can have waiting.
const QUEUE: usize = 64;

#[derive(Debug)]
pub(super) enum Source {
    Reader(Box<dyn CounterReader>),
    /// From a data plane that has no reader just now.
    Read(Result<Counters, DataplaneError>),
}

impl Source {
    pub(super) fn of(dataplane: &mut dyn Dataplane) -> Self {
        dataplane.counter_reader().map_or_else(|| Self::Read(dataplane.counters()), Self::Reader)
    }
}

/// What the counters are read for.
#[derive(Debug)]
pub(super) enum Purpose {
    /// Only to notice links whose packets are not checked.
    Watch,
    State(Vec<Shortfall>, Reply<State>),
    Drops(Result<Vec<savnet_rules::Sample>, DataplaneError>, Reply<Result<Drops, DataplaneError>>),
}

/// The filters that have come, changed or gone.
type Changes = BTreeMap<InterfaceName, Option<FilterState>>;

#[derive(Debug)]
struct Job {
    changes: Changes,
    status: DataplaneStatus,
    source: Source,
    purpose: Purpose,
}

/// The thread keeps its own summary of the filters, so a job costs the sender only what has changed.
#[derive(Debug)]
pub(super) struct Counting {
    jobs: mpsc::SyncSender<Job>,
    unsent: Changes,
}

impl Counting {
    /// The thread ends when this is dropped.
    pub(super) fn spawn() -> anyhow::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let work = move || {
            let mut bypasses = Bypasses::default();
            let mut filters = BTreeMap::new();
            for Job { changes, status, source, purpose } in queue {
                for (name, filter) in changes {
                    match filter {
                        Some(filter) => filters.insert(name, filter),
                        None => filters.remove(&name),
                    };
                }
                let state = State::new(status, filters.values().copied().collect());
                count(state, source, purpose, &mut bypasses);
            }
        };
        let thread = std::thread::Builder::new().name("counters".into());
        thread.spawn(work).context("cannot start a thread")?;
        Ok(Self { jobs, unsent: Changes::new() })
    }

    pub(super) fn set_filter(&mut self, name: InterfaceName, filter: Option<FilterState>) {
        self.unsent.insert(name, filter);
    }

    /// If the thread has died or is swamped, the job is dropped and its reply fails.
    pub(super) fn send(&mut self, status: DataplaneStatus, source: Source, purpose: Purpose) {
        let changes = std::mem::take(&mut self.unsent);
        let job = Job { changes, status, source, purpose };
        if let Err(TrySendError::Full(job)) = self.jobs.try_send(job) {
            self.unsent = job.changes;
        }
    }
}

/// A client that has left needs no reply, so a failure to send one is ignored.
fn count(mut state: State, source: Source, purpose: Purpose, bypasses: &mut Bypasses) {
    let counters = match source {
        Source::Reader(reader) => reader.read(&Vec::from_iter(state.filters().map(|it| it.name))),
        Source::Read(counters) => counters,
    };
    if let (Ok(counters), Purpose::Watch | Purpose::State(..)) = (&counters, &purpose) {
        bypasses.observe(state.filters(), counters);
    }
    match purpose {
        Purpose::Watch => {}
        Purpose::State(shortfalls, reply) => {
            state.note_shortfalls(shortfalls);
            state.note_counters(counters, bypasses.interfaces());
            _ = reply.send(state);
        }
        Purpose::Drops(samples, reply) => {
            let drops = |counters| Ok(installed::drops(&state, &counters, samples?));
            _ = reply.send(counters.and_then(drops));
        }
    }
}
