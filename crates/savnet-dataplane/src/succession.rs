//! A change of backend across a restart.

use savnet_codec::Afi;
use savnet_rules::{
    CounterReader, Counters, Dataplane, DataplaneError, Filters, Sample, Settings, Shortfall,
    Touched, UrpfLimit,
};

/// A data plane that takes over from another: it starts from the other's filters, and removes them
/// once its own are in force. Left in place, they would go on dropping by an ever older list.
#[derive(Debug)]
pub struct Succession {
    current: Box<dyn Dataplane>,
    former: Option<Box<dyn Dataplane>>,
}

impl Succession {
    pub fn new(current: Box<dyn Dataplane>, former: Option<Box<dyn Dataplane>>) -> Self {
        Self { current, former }
    }

    fn retire(&mut self) -> Result<(), DataplaneError> {
        self.former.iter_mut().try_for_each(|former| former.flush()).map(|()| self.former = None)
    }
}

impl Dataplane for Succession {
    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        let mut filters =
            self.former.as_mut().map_or(Ok(Filters::new()), |former| former.read_back())?;
        filters.append(&mut self.current.read_back()?);
        Ok(filters)
    }

    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError> {
        self.current.apply(filters, touched)?;
        // The former rules are never kept in step, so they may not wait for anything that is put off.
        self.retire()
    }

    fn catch_up(&mut self) -> bool {
        self.current.catch_up()
    }

    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        self.current.counter_reader().filter(|_| self.former.is_none())
    }

    fn was_disturbed(&mut self) -> Result<bool, DataplaneError> {
        self.current.was_disturbed()
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        let mut counters =
            self.former.as_mut().map_or(Ok(Counters::new()), |former| former.counters())?;
        counters.append(&mut self.current.counters()?);
        Ok(counters)
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        self.current.samples()
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        self.current.flush().and_then(|()| self.retire())
    }

    fn urpf_limit(&self, settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
        self.current.urpf_limit(settings, afi)
    }

    fn shortfalls(&self) -> Vec<Shortfall> {
        self.current.shortfalls()
    }
}
