//! The timers of the safety stage.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SafetyConfig {
    /// How long an address still passes after the rules stop permitting it.
    pub tighten_delay: Duration,
    /// How long a start waits, at most, for the first table of every source.
    pub startup_wait: Duration,
    /// How long the sudden growth of a blocklist is held back.
    pub hold_back: Duration,
    /// A list that depends on other routers' SPAs waits this long even if `tighten_delay` is less.
    pub shortest_delay_with_spas: Duration,
}

impl Default for SafetyConfig {
    fn default() -> Self {
        Self {
            tighten_delay: Duration::from_secs(30),
            startup_wait: Duration::from_secs(120),
            hold_back: Duration::from_secs(30 * 60),
            shortest_delay_with_spas: Duration::ZERO,
        }
    }
}
