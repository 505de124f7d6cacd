//! The settings of one filter, as the data plane is to have them.

use crate::filter::SettingsEdit;
use crate::{Action, Settings};

/// How many denied packets pass each second.
fn rate_that_passes(action: Action) -> u64 {
    match action {
        Action::Count => u64::MAX,
        Action::RateLimit(rate) => rate.get().into(),
        Action::Drop => 0,
    }
}

/// The settings from the rules, except that the safety stage decides [`Settings::enforced`].
#[derive(Debug)]
pub(super) struct StagedSettings {
    current: Settings,
    /// Whether the data plane has yet to receive `current`.
    is_unsent: bool,
    /// Whether the link appeared while we ran, and no filter that could drop has had its name since.
    has_only_counted: bool,
}

impl StagedSettings {
    /// Starts from the settings that the data plane has now.
    pub(super) fn new(installed: Settings) -> Self {
        let current = Settings { enforced: installed.action != Action::Count, ..installed };
        Self { current, is_unsent: true, has_only_counted: false }
    }

    pub(super) fn get(&self) -> &Settings {
        &self.current
    }

    pub(super) fn is_enforced(&self) -> bool {
        self.current.enforced
    }

    /// A harsher action or a stricter reverse-path check tightens the filter. So the filter then
    /// only counts, until it may be enforced again.
    pub(super) fn update(&mut self, wanted: Settings) {
        let old = &self.current;
        let drops_more = rate_that_passes(wanted.action) < rate_that_passes(old.action);
        let is_stricter = drops_more || wanted.urpf > old.urpf;
        let new = Settings { enforced: old.enforced && !is_stricter, ..wanted };
        if new != *old {
            self.is_unsent = true;
        }
        self.current = new;
    }

    pub(super) fn enforce(&mut self) {
        self.current.enforced = true;
        self.has_only_counted = false;
        self.is_unsent = true;
    }

    pub(super) fn only_count(&mut self) {
        if self.current.enforced {
            self.current.enforced = false;
            self.is_unsent = true;
        }
    }

    /// Call this if no filter had the interface's name before this one.
    pub(super) fn mark_name_as_new(&mut self) {
        self.has_only_counted = !self.current.enforced;
    }

    /// Whether the filter has never decided the fate of a packet. A macvlan's filter always does,
    /// since the macvlan's packets meet another link's filter until it is installed.
    pub(super) fn has_no_effect_yet(&self) -> bool {
        self.has_only_counted && !self.current.link.shares_segment
    }

    pub(super) fn is_unsent(&self) -> bool {
        self.is_unsent
    }

    pub(super) fn resend(&mut self) {
        self.is_unsent = true;
    }

    /// What an edit says of the settings. They count as sent afterwards.
    pub(super) fn send(&mut self) -> SettingsEdit {
        if !self.is_unsent {
            return SettingsEdit::Keep;
        }
        self.is_unsent = false;
        SettingsEdit::Set(Box::new(self.current.clone()))
    }
}
