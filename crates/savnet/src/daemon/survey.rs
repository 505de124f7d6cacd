//! Collects a status a few interfaces at a time, so that no change waits behind thousands of them.

use savnet_engine::{Engine, InterfaceSurvey};
use savnet_rules::InterfaceName;

use crate::config::Config;
use crate::host::Inspection;

/// This many interfaces take about 50 microseconds.
const INTERFACES_AT_ONCE: usize = 64;

#[derive(Debug)]
pub(super) struct Survey {
    pub(super) interfaces: InterfaceSurvey,
    pub(super) inspection: Inspection,
    /// The interface after which the survey continues.
    last: Option<InterfaceName>,
}

impl Survey {
    pub(super) fn new(config: &Config) -> Self {
        let inspection = Inspection::without_links(config);
        Self { interfaces: InterfaceSurvey::default(), inspection, last: None }
    }

    /// Adds the next few interfaces, and returns whether the survey is complete.
    pub(super) fn advance(&mut self, engine: &Engine) -> bool {
        let mut remaining = engine.rules().interfaces_after(self.last);
        for (name, policy, link) in remaining.by_ref().take(INTERFACES_AT_ONCE) {
            self.interfaces.add(engine, name, policy, link);
            self.inspection.add(engine.rules(), name, policy, link);
            self.last = Some(name);
        }
        remaining.next().is_none()
    }
}
