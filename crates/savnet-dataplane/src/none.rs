//! The data plane of a router that only computes.

use savnet_rules::{Counters, Dataplane, DataplaneError, Filters, Sample, Touched};

/// Installs nothing, and needs no privilege.
#[derive(Debug, Clone, Copy, Default)]
pub struct NoDataplane;

impl Dataplane for NoDataplane {
    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        Ok(Filters::new())
    }

    fn apply(&mut self, _: &Filters, _: &Touched) -> Result<(), DataplaneError> {
        Ok(())
    }

    fn was_disturbed(&mut self) -> Result<bool, DataplaneError> {
        Ok(false)
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        Ok(Counters::new())
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        Ok(Vec::new())
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        Ok(())
    }
}
