//! Decides when the inter-domain methods process what has changed. A new table takes them seconds,
//! so the driver runs them on another thread, a slice at a time.

use std::time::{Duration, Instant};

use savnet_rules::Progress;

use crate::Config;
use crate::feeds::KernelCheck;
use crate::methods::{Input, Outcome, SharedMethods};

/// After an analysis, changes add up for twice as long as it took, but for no longer than this.
/// Each analysis makes the engine copy the nodes of a table that it changes next, so a dump of a
/// table is cheaper in a few large steps.
const LONGEST_REST: Duration = Duration::from_millis(250);

/// A provider's routes change all the time, and hardly ever change a list. Such changes add up for
/// this long, unless something else starts an analysis sooner.
const PROVIDER_ROUTES_DELAY: Duration = Duration::from_millis(100);

/// One step of the inter-domain methods, on a copy of the feeds.
#[derive(Debug)]
pub struct AnalysisJob {
    serial: u64,
    methods: SharedMethods,
    /// The methods of an earlier policy. Freeing them is slow, so the job does it.
    obsolete: Option<SharedMethods>,
    input: Input,
}

/// What an [`AnalysisJob`] found. Give it to the engine as [`Event::Analysed`](crate::Event::Analysed).
#[derive(Debug)]
pub struct AnalysisResult {
    serial: u64,
    /// By AFI: whether some source had yet to deliver its first data.
    awaited: [bool; 2],
    outcome: Box<Outcome>,
}

impl AnalysisJob {
    /// Does the work on the calling thread.
    pub fn run(self) -> AnalysisResult {
        drop(self.obsolete);
        let awaited = self.input.snapshot.awaited;
        let outcome = Box::new(self.methods.lock().step(self.input));
        AnalysisResult { serial: self.serial, awaited, outcome }
    }
}

/// In `Running` and `Midway`, `since` is when the last rest ended.
#[derive(Debug, Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    /// The driver has a job.
    Running { since: Instant },
    /// The last job did one slice of a large change, and the next slice follows without a rest.
    Midway { since: Instant },
    /// Changes add up before the next job.
    Resting { until: Instant },
}

/// Starts one analysis at a time. Analyses have serial numbers, from 1.
#[derive(Debug, Default)]
pub(crate) struct Scheduler {
    /// `None` under a policy that needs no analysis.
    pub(crate) methods: Option<SharedMethods>,
    /// The methods of an earlier policy, for the next job to free.
    obsolete: Option<SharedMethods>,
    state: State,
    /// Whether another analysis is needed, as it is when an input has changed since the last began.
    outdated: bool,
    /// By AFI: whether the last analysis that caught up had some data from every source.
    loaded: [bool; 2],
    /// When the kernel's routes must next be compared with the feeds, even if nothing changes.
    kernel_check_due: Option<Instant>,
    /// When the changes to providers' routes have added up for long enough.
    providers_due: Option<Instant>,
    last_begun: u64,
    last_caught_up: u64,
}

impl Scheduler {
    pub(crate) fn handle_input_changed(&mut self) {
        self.outdated = true;
    }

    pub(crate) fn handle_provider_routes_changed(&mut self, now: Instant) {
        self.providers_due.get_or_insert(now + PROVIDER_ROUTES_DELAY);
    }

    /// Starts again from nothing, and ignores the result of any analysis that is under way. Returns
    /// the serial number of the next analysis.
    pub(crate) fn configure(&mut self, config: &Config) -> u64 {
        if config.policy.needs_analysis() {
            let kernel_check = config.check_kernel.then(|| KernelCheck::new(&config.safety));
            self.obsolete = self.methods.replace(SharedMethods::new(&config.policy, kernel_check));
        } else {
            // No job will come to free them.
            self.methods = None;
            self.obsolete = None;
        }
        self.state = State::Idle;
        self.kernel_check_due = None;
        self.hurry()
    }

    /// Makes the next analysis begin as soon as it can, and returns its serial number.
    pub(crate) fn hurry(&mut self) -> u64 {
        self.outdated = true;
        if let State::Resting { .. } = self.state {
            self.state = State::Idle;
        }
        self.last_begun + 1
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        if !self.outdated {
            return false;
        }
        match self.state {
            State::Idle | State::Midway { .. } => true,
            State::Running { .. } => false,
            State::Resting { until } => until <= now,
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Resting { until } if self.outdated => Some(until),
            _ => [self.kernel_check_due, self.providers_due].into_iter().flatten().min(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        for due in [&mut self.kernel_check_due, &mut self.providers_due] {
            if due.is_some_and(|at| at <= now) {
                *due = None;
                self.outdated = true;
            }
        }
    }

    /// Begins the next analysis. Under a policy that needs none, it ends at once: there is no job,
    /// and `input` is not called.
    pub(crate) fn begin(
        &mut self,
        input: impl FnOnce() -> Input,
        now: Instant,
    ) -> Option<AnalysisJob> {
        self.outdated = false;
        self.providers_due = None;
        self.last_begun += 1;
        let Some(methods) = self.methods.clone() else {
            self.loaded = [true; 2];
            self.last_caught_up = self.last_begun;
            return None;
        };

        let since = match self.state {
            State::Midway { since } => since,
            _ => now,
        };
        self.state = State::Running { since };
        Some(AnalysisJob {
            serial: self.last_begun,
            methods,
            obsolete: self.obsolete.take(),
            input: input(),
        })
    }

    /// Ends the running analysis. Returns `None` for a result from before the last reconfiguration.
    pub(crate) fn finish(&mut self, result: AnalysisResult, now: Instant) -> Option<Outcome> {
        let State::Running { since } = self.state else { return None };
        if result.serial != self.last_begun {
            return None;
        }

        let outcome = *result.outcome;
        self.state = match outcome.progress {
            Progress::Midway => State::Midway { since },
            _ => State::Resting { until: now + LONGEST_REST.min((now - since) * 2) },
        };
        if outcome.progress == Progress::CaughtUp {
            self.loaded = result.awaited.map(|awaited| !awaited);
            self.kernel_check_due = outcome.kernel_check_due;
            self.last_caught_up = self.last_begun;
        } else {
            self.outdated = true;
        }
        Some(outcome)
    }

    /// Whether the analysis with this serial number, or a later one, has caught up with its input.
    pub(crate) fn has_caught_up(&self, serial: u64) -> bool {
        self.last_caught_up >= serial
    }

    /// By AFI: whether the lists have yet to see the first data of some source.
    pub(crate) fn awaits_feeds(&self) -> [bool; 2] {
        self.loaded.map(|loaded| !loaded)
    }
}
