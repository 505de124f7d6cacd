//! Decides when the inter-domain methods take in what has changed. A new table takes them seconds,
//! so the driver runs them elsewhere, a slice at a time.

use std::time::{Duration, Instant};

use savnet_rules::{Lists, Progress};

use crate::Config;
use crate::feeds::{Findings, KernelCheck};
use crate::study::{News, Outcome, SharedStudy};

/// After an analysis, changes add up for twice as long as it took, but for no longer than this.
/// Each analysis makes the engine copy the nodes of a table that it changes next, so a dump of a
/// table is cheaper in a few large steps.
const LONGEST_REST: Duration = Duration::from_millis(250);

/// A provider's routes change all the time, and hardly ever change a list. They add up for this long,
/// unless something else starts an analysis sooner.
const PATIENCE_WITH_PROVIDERS: Duration = Duration::from_millis(100);

/// One step of the inter-domain methods, on a copy of the feeds.
#[derive(Debug)]
pub struct AnalysisJob {
    serial: u64,
    study: SharedStudy,
    /// That of an earlier policy. It takes a while to free.
    obsolete: Option<SharedStudy>,
    news: News,
}

#[derive(Debug)]
pub struct AnalysisResult {
    serial: u64,
    awaited: [bool; 2],
    outcome: Box<Outcome>,
}

impl AnalysisJob {
    pub fn run(self) -> AnalysisResult {
        drop(self.obsolete);
        let awaited = self.news.snapshot.awaited;
        let outcome = self.study.lock().take_in(self.news).into();
        AnalysisResult { serial: self.serial, awaited, outcome }
    }
}

#[derive(Debug, Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    /// `since` is when the first of the analyses began that have followed each other without a rest.
    Running {
        since: Instant,
    },
    Midway {
        since: Instant,
    },
    Resting {
        until: Instant,
    },
}

/// Analyses are numbered from 1, and one runs at a time.
#[derive(Debug, Default)]
pub(crate) struct Analyst {
    /// `None` under a policy that needs no analysis.
    pub(crate) study: Option<SharedStudy>,
    obsolete: Option<SharedStudy>,
    state: State,
    /// Whether the inputs have changed since the last analysis began.
    outdated: bool,
    /// By AFI: whether the last analysis that caught up had some data from every source.
    loaded: [bool; 2],
    next_check: Option<Instant>,
    /// When the changes to providers' routes have added up for long enough.
    providers_due: Option<Instant>,
    begun: u64,
    /// The last analysis that caught up.
    ended: u64,
}

impl Analyst {
    pub(crate) fn handle_input_changed(&mut self) {
        self.outdated = true;
    }

    pub(crate) fn handle_provider_routes_changed(&mut self, now: Instant) {
        self.providers_due.get_or_insert(now + PATIENCE_WITH_PROVIDERS);
    }

    /// Starts from nothing, and disowns any analysis that is under way. Returns the number of the next.
    pub(crate) fn configure(&mut self, config: &Config) -> u64 {
        let kernel_check = config.check_kernel.then(|| KernelCheck::new(&config.safety));
        let needed = config.policy.needs_analysis();
        self.obsolete = self.study.take().filter(|_| needed);
        self.study = needed.then(|| SharedStudy::new(&config.policy, kernel_check));
        self.state = State::Idle;
        self.next_check = None;
        self.hurry()
    }

    /// Has the next analysis begin as soon as it can, and returns its number.
    pub(crate) fn hurry(&mut self) -> u64 {
        self.outdated = true;
        if let State::Resting { .. } = self.state {
            self.state = State::Idle;
        }
        self.begun + 1
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.outdated
            && match self.state {
                State::Idle | State::Midway { .. } => true,
                State::Running { .. } => false,
                State::Resting { until } => until <= now,
            }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Resting { until } if self.outdated => Some(until),
            _ => self.next_check.into_iter().chain(self.providers_due).min(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        for due in [&mut self.next_check, &mut self.providers_due] {
            self.outdated |= due.take_if(|at| *at <= now).is_some();
        }
    }

    /// Under a policy that needs no analysis, this one ends at once and there is no job.
    pub(crate) fn begin(
        &mut self,
        news: impl FnOnce() -> News,
        now: Instant,
    ) -> Option<AnalysisJob> {
        self.outdated = false;
        self.providers_due = None;
        self.begun += 1;
        let Some(study) = self.study.clone() else {
            self.loaded = [true; 2];
            self.ended = self.begun;
            return None;
        };
        let since = if let State::Midway { since } = self.state { since } else { now };
        self.state = State::Running { since };
        Some(AnalysisJob {
            serial: self.begun,
            study,
            obsolete: self.obsolete.take(),
            news: news(),
        })
    }

    /// Returns the changes to the lists and to what they may lack, unless their analysis was disowned.
    pub(crate) fn finish(
        &mut self,
        result: AnalysisResult,
        now: Instant,
    ) -> Option<(Lists, Option<Findings>)> {
        let State::Running { since } = self.state else { return None };
        if result.serial != self.begun {
            return None;
        }
        let Outcome { progress, lists, findings, next_check } = *result.outcome;
        self.state = match progress {
            Progress::Midway => State::Midway { since },
            _ => State::Resting { until: now + LONGEST_REST.min((now - since) * 2) },
        };
        if progress == Progress::CaughtUp {
            self.loaded = result.awaited.map(|awaited| !awaited);
            self.next_check = next_check;
            self.ended = self.begun;
        } else {
            self.outdated = true;
        }
        Some((lists, findings))
    }

    pub(crate) fn has_ended(&self, serial: u64) -> bool {
        self.ended >= serial
    }

    /// By AFI.
    pub(crate) fn awaits_feeds(&self) -> [bool; 2] {
        self.loaded.map(|loaded| !loaded)
    }
}
