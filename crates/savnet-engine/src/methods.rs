//! The state that the inter-domain methods keep from one analysis to the next.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use savnet_feeds::rpki::Merger;
use savnet_rules::{Lists, Policy, Progress, Tracker};

use crate::feeds::{Findings, KernelCheck, KernelRoutes, Snapshot};

/// How many changes one analysis processes. That takes some milliseconds, and is the longest that a
/// customer's new route has to wait.
const SLICE: usize = 4096;

#[derive(Debug)]
pub(crate) struct Methods {
    pub(crate) policy: Policy,
    pub(crate) tracker: Tracker,
    merger: Merger,
    /// `None` if `check_kernel` is off.
    kernel_check: Option<KernelCheck>,
    last_review: Option<Review>,
    /// What the engine was last told: the findings of the review, and those of the kernel check.
    reported: Option<Findings>,
}

/// A snapshot and the gaps in it. Most changes leave the gaps as they are, so a review is reused.
#[derive(Debug)]
struct Review {
    snapshot: Snapshot,
    findings: Findings,
}

/// Only jobs and inquiries take the lock. They run on other threads, so the engine never waits for it.
#[derive(Debug, Clone)]
pub(crate) struct SharedMethods(Arc<Mutex<Methods>>);

impl SharedMethods {
    pub(crate) fn new(policy: &Policy, kernel_check: Option<KernelCheck>) -> Self {
        let methods = Methods {
            policy: policy.clone(),
            tracker: Tracker::new(policy),
            merger: Merger::default(),
            kernel_check,
            last_review: None,
            reported: None,
        };
        Self(Arc::new(Mutex::new(methods)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Methods> {
        // Poison is harmless: a job that panics ends the daemon, and an inquiry changes nothing.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What one analysis starts from.
#[derive(Debug)]
pub(crate) struct Input {
    pub(crate) snapshot: Snapshot,
    /// The changes since the last analysis began.
    pub(crate) kernel_routes: KernelRoutes,
    pub(crate) now: Instant,
}

/// What one analysis ends with.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) progress: Progress,
    /// The changes to the lists.
    pub(crate) lists: Lists,
    /// `None` if the findings are as before, or if the analysis has not caught up.
    pub(crate) findings: Option<Findings>,
    /// When one of the kernel's routes will have been missing from the feeds for too long.
    pub(crate) kernel_check_due: Option<Instant>,
}

impl Methods {
    /// Processes one slice of the changes. If none is left after that, it also looks for gaps.
    pub(crate) fn step(&mut self, Input { mut snapshot, kernel_routes, now }: Input) -> Outcome {
        self.tracker.aim_at(&snapshot.take_evidence(&mut self.merger));
        let progress = self.tracker.advance(SLICE);
        if let Some(check) = &mut self.kernel_check {
            check.follow(kernel_routes, &self.policy, &self.tracker);
        }

        let mut new_findings = None;
        let mut kernel_check_due = None;
        if progress == Progress::CaughtUp {
            let review = self.review(snapshot);
            let mut findings = review.findings.clone();
            if let Some(check) = &mut self.kernel_check
                && let Some(feeds) = review.snapshot.route_feeds()
            {
                kernel_check_due = check.review(&self.policy, feeds, &mut findings, now);
            }
            self.last_review = Some(review);
            new_findings = self.report_if_new(findings);
        }

        let lists = self.tracker.take_lists();
        Outcome { progress, lists, findings: new_findings, kernel_check_due }
    }

    fn review(&mut self, snapshot: Snapshot) -> Review {
        let sightings_changed = self.tracker.take_sightings_changed();
        let findings = match self.last_review.take() {
            Some(last) if !sightings_changed && last.snapshot.has_same_gaps_as(&snapshot) => {
                last.findings
            }
            _ => snapshot.review(&self.policy, &self.tracker),
        };
        Review { snapshot, findings }
    }

    /// Returns the findings, unless the engine has the same already.
    fn report_if_new(&mut self, findings: Findings) -> Option<Findings> {
        if self.reported.as_ref() == Some(&findings) {
            return None;
        }
        // Set C must leave out what the kernel routes to a customer, even if no feed has the route.
        let routed = findings.gaps.iter().filter_map(|gap| gap.customer_prefix(&self.policy));
        self.tracker.set_routed_to_customers(routed.collect());
        self.reported = Some(findings.clone());
        Some(findings)
    }
}
