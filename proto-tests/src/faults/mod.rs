//! A network in which things go wrong while packets flow.
//!
//! Start a [`Network`], and have it [`endure`](Network::endure) any of the [`FAULTS`].

mod catalogue;
mod network;
mod traffic;

use std::time::{Duration, Instant};

pub use self::catalogue::{FAULTS, Fault};
pub use self::network::{Network, ROUTERS};
pub use self::traffic::Count;
use self::traffic::Traffic;
use crate::eventually;

impl Network {
    /// Runs a fault under traffic. Returns the counts of packets, and the time from the fault's end
    /// until all was well again and each kernel held the same rules as after a fresh start.
    pub fn endure(&mut self, fault: &Fault) -> (Count, Duration) {
        let mut recovery = Duration::ZERO;
        let count = Traffic::new(&self.lab).during(|| {
            (fault.run)(self);
            let ended = Instant::now();
            self.lab.wait_until_settled().unwrap();
            eventually(Some(self.fresh.clone()), || self.kernels());
            recovery = ended.elapsed();
        });
        (count, recovery)
    }
}
