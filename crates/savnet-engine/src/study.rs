//! What the inter-domain methods know, which lives on from one analysis to the next.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use savnet_feeds::rpki::Merger;
use savnet_rules::{Lists, Policy, Progress, Tracker};

use crate::feeds::{Findings, KernelCheck, KernelRoutes, Snapshot};

/// How many changes one analysis takes in. A customer's new route waits for no more than these,
/// which take some milliseconds.
const SLICE: usize = 4096;

#[derive(Debug)]
pub(crate) struct Study {
    pub(crate) policy: Policy,
    pub(crate) tracker: Tracker,
    merger: Merger,
    kernel_check: Option<KernelCheck>,
    /// The last snapshot that was reviewed, and what that found.
    review: Option<(Snapshot, Findings)>,
    /// What the engine was last told, which is that and what the kernel's routes show.
    findings: Option<Findings>,
}

/// Only jobs and inquiries lock it, and those run apart from the engine.
#[derive(Debug, Clone)]
pub(crate) struct SharedStudy(Arc<Mutex<Study>>);

impl SharedStudy {
    pub(crate) fn new(policy: &Policy, kernel_check: Option<KernelCheck>) -> Self {
        let (tracker, merger) = (Tracker::new(policy), Merger::default());
        let study = Study {
            policy: policy.clone(),
            tracker,
            merger,
            kernel_check,
            review: None,
            findings: None,
        };
        Self(Arc::new(study.into()))
    }

    /// A job that panics ends the daemon, and an inquiry changes nothing.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Study> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What has changed since the last analysis began.
#[derive(Debug)]
pub(crate) struct News {
    pub(crate) snapshot: Snapshot,
    pub(crate) kernel_routes: KernelRoutes,
    pub(crate) now: Instant,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) progress: Progress,
    pub(crate) lists: Lists,
    /// `None` if they are as before, or if the analysis has not caught up.
    pub(crate) findings: Option<Findings>,
    /// When a route of the kernel's will have been missing from the feeds for too long.
    pub(crate) next_check: Option<Instant>,
}

impl Study {
    pub(crate) fn take_in(&mut self, News { mut snapshot, kernel_routes, now }: News) -> Outcome {
        self.tracker.aim_at(&snapshot.take_evidence(&mut self.merger));
        let progress = self.tracker.advance(SLICE);
        if let Some(check) = &mut self.kernel_check {
            check.follow(kernel_routes, &self.policy, &self.tracker);
        }
        let (mut findings, mut next_check) = (None, None);
        if progress == Progress::CaughtUp {
            let is_outdated = self.tracker.take_sightings_changed();
            self.review.take_if(|(last, _)| is_outdated || !last.lacks_the_same_as(&snapshot));
            let reviewed = self.review.take().map(|(_, found)| found);
            let reviewed = reviewed.unwrap_or_else(|| snapshot.review(&self.policy, &self.tracker));
            let mut found = reviewed.clone();
            if let Some((check, fed)) = self.kernel_check.as_mut().zip(snapshot.route_feeds()) {
                next_check = check.review(&self.policy, fed, &mut found, now);
            }
            if self.findings.as_ref() != Some(&found) {
                let routed = found.gaps.iter().filter_map(|gap| gap.customer_prefix(&self.policy));
                self.tracker.set_routed_to_customers(routed.collect());
                findings = Some(self.findings.insert(found).clone());
            }
            self.review = Some((snapshot, reviewed));
        }
        Outcome { progress, lists: self.tracker.take_lists(), findings, next_check }
    }
}
