//! Keeps a data plane equal to the filters that the daemon has asked for.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use savnet_engine::report::DataplaneStatus;
use savnet_rules::{Dataplane, DataplaneError, Edit, Filters, InterfaceName, Touched};

use super::protocol::{FilterSummary, ReversePathCheck};

/// The filters that have come, changed or gone.
pub(crate) type Changes = BTreeMap<InterfaceName, Option<FilterSummary>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// More edits may belong to those so far, so the kernel is left as it is.
    Collecting,
    /// The data plane lags behind the filters.
    Behind,
    Installed,
}

#[derive(Debug)]
pub(crate) struct Installation {
    pub(crate) dataplane: Box<dyn Dataplane>,
    pub(crate) status: DataplaneStatus,
    /// Since the caller last emptied this.
    pub(crate) changes: Changes,
    filters: Filters,
    touched: Touched,
    progress: Progress,
    /// The router's addresses as the last edit had them. Many filters have the same.
    local_addresses: Arc<[IpAddr]>,
}

impl Installation {
    /// It changes nothing until the first [`install`](Self::install).
    pub(crate) fn new(dataplane: Box<dyn Dataplane>, backend: String) -> Self {
        let mut status = DataplaneStatus::default();
        status.backend = backend;
        Self {
            dataplane,
            status,
            changes: Changes::new(),
            filters: Filters::new(),
            touched: Touched::new(),
            progress: Progress::Collecting,
            local_addresses: Arc::default(),
        }
    }

    pub(crate) fn filters(&self) -> &Filters {
        &self.filters
    }

    pub(crate) fn reverse_path_check(&self, name: InterfaceName) -> Option<ReversePathCheck> {
        let filter = self.filters.get(&name).filter(|_| !self.status.flushed)?;
        Some(ReversePathCheck::new(&filter.settings, &*self.dataplane))
    }

    pub(crate) fn edit(&mut self, edit: Edit) {
        let name = edit.interface();
        edit.apply(&mut self.filters, &mut self.touched);
        if let Some(filter) = self.filters.get_mut(&name) {
            let addresses = &mut filter.settings.link.local_addresses;
            if *addresses == self.local_addresses {
                *addresses = self.local_addresses.clone();
            } else {
                self.local_addresses = addresses.clone();
            }
        }
        let summary = |filter| FilterSummary::new(name, filter, &*self.dataplane);
        self.changes.insert(name, self.filters.get(&name).map(summary));
        self.progress = Progress::Collecting;
    }

    /// Gives the edits so far to the data plane.
    pub(crate) fn install(&mut self) {
        self.progress = Progress::Behind;
        // After a failure the patrol retries, so that churn cannot turn it into a busy loop.
        if self.status.error.is_none() {
            self.catch_up();
        }
    }

    pub(crate) fn flush(&mut self) -> Result<(), DataplaneError> {
        self.dataplane.flush()?;
        self.status.flushed = true;
        self.status.error = None;
        tracing::warn!("flushed: nothing is filtered until the next reload");
        Ok(())
    }

    pub(crate) fn resume(&mut self) {
        if self.status.flushed {
            self.status.flushed = false;
            self.fall_behind();
        }
        self.catch_up();
    }

    /// Restores rules that another program has changed, and retries a failed update.
    pub(crate) fn patrol(&mut self) {
        match self.dataplane.was_disturbed() {
            Ok(false) => {}
            Ok(true) => self.note_disturbance(),
            Err(error) => tracing::warn!("{error}"),
        }
        self.catch_up();
    }

    fn note_disturbance(&mut self) {
        tracing::warn!("another program removed or changed our rules; restoring them");
        self.status.restores += 1;
        self.fall_behind();
    }

    fn fall_behind(&mut self) {
        if self.progress == Progress::Installed {
            self.progress = Progress::Behind;
        }
    }

    fn catch_up(&mut self) {
        if self.progress != Progress::Behind || self.status.flushed {
            return;
        }
        match self.dataplane.apply(&self.filters, &self.touched) {
            Ok(()) => {
                self.progress = Progress::Installed;
                self.status.error = None;
                self.status.updates += 1;
                self.touched.clear();
            }
            // The update ran into the damage before the patrol did.
            Err(error)
                if error.kind() == io::ErrorKind::NotFound && self.status.error.is_none() =>
            {
                self.status.error = Some(error.to_string());
                self.note_disturbance();
                self.catch_up();
            }
            Err(error) => {
                tracing::error!("{error}; the old rules stay, and we will try again");
                self.status.failures += 1;
                self.status.error = Some(error.to_string());
            }
        }
    }
}
