//! The thread that reads the counters. With many interfaces that takes long, and no change may wait
//! for it.

use std::sync::mpsc;

use anyhow::Context;
use savnet_rules::{CounterReader, Counters, Dataplane, DataplaneError};

use super::bypass::Bypasses;
use super::installed::{self, State};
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
    State(Reply<State>),
    Drops(Result<Vec<savnet_rules::Sample>, DataplaneError>, Reply<Result<Drops, DataplaneError>>),
}

#[derive(Debug)]
pub(super) struct Counting(mpsc::SyncSender<(State, Source, Purpose)>);

impl Counting {
    /// The thread ends when this is dropped.
    pub(super) fn spawn() -> anyhow::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let work = move || {
            let mut bypasses = Bypasses::default();
            for (state, source, purpose) in queue {
                count(state, source, purpose, &mut bypasses);
            }
        };
        let thread = std::thread::Builder::new().name("counters".into());
        thread.spawn(work).context("cannot start a thread")?;
        Ok(Self(jobs))
    }

    /// If the thread has died or is swamped, the job is dropped and its reply fails.
    pub(super) fn send(&self, state: State, source: Source, purpose: Purpose) {
        _ = self.0.try_send((state, source, purpose));
    }
}

/// A client that has left needs no reply, so a failure to send one is ignored.
fn count(mut state: State, source: Source, purpose: Purpose, bypasses: &mut Bypasses) {
    let counters = match source {
        Source::Reader(reader) => reader.read(&Vec::from_iter(state.filters().map(|it| it.name))),
        Source::Read(counters) => counters,
    };
    if let (Ok(counters), Purpose::Watch | Purpose::State(_)) = (&counters, &purpose) {
        bypasses.observe(state.filters(), counters);
    }
    match purpose {
        Purpose::Watch => {}
        Purpose::State(reply) => {
            state.note_counters(counters, bypasses.interfaces());
            _ = reply.send(state);
        }
        Purpose::Drops(samples, reply) => {
            let drops = |counters| Ok(installed::drops(&state, &counters, samples?));
            _ = reply.send(counters.and_then(drops));
        }
    }
}
