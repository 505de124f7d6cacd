//! A change of backend across a restart.

use savnet_codec::Afi;
use savnet_rules::{
    CounterReader, Counters, Dataplane, DataplaneError, Filters, Sample, Settings, Shortfall,
    Touched, UrpfLimit,
};

/// A data plane that takes over from another: it starts from the other's filters, and removes them
/// once its own are in force. If they stayed, they would keep dropping by an outdated list.
#[derive(Debug)]
pub struct Succession {
    current: Box<dyn Dataplane>,
    former: Option<Box<dyn Dataplane>>,
}

impl Succession {
    /// Without a `former`, every call simply goes to `current`.
    pub fn new(current: Box<dyn Dataplane>, former: Option<Box<dyn Dataplane>>) -> Self {
        Self { current, former }
    }

    fn remove_former(&mut self) -> Result<(), DataplaneError> {
        if let Some(former) = &mut self.former {
            former.flush()?;
        }
        self.former = None;
        Ok(())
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
        // The former rules are never updated, so they go at once, even if `catch_up` has work left.
        self.remove_former()
    }

    fn catch_up(&mut self) -> bool {
        self.current.catch_up()
    }

    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        if self.former.is_some() {
            return None;
        }
        self.current.counter_reader()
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
        self.current.flush()?;
        self.remove_former()
    }

    fn urpf_limit(&self, settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
        self.current.urpf_limit(settings, afi)
    }

    fn shortfalls(&self) -> Vec<Shortfall> {
        self.current.shortfalls()
    }
}
