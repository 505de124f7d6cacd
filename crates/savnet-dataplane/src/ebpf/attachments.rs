//! The links that one generation's programs are attached to.
//!
//! A link that cannot take them is noted and tried again, and delays no other link.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound;
use std::os::fd::AsFd;

use savnet_rules::{Alias, InterfaceName, Settings, Shortfall};

use super::found::Found;
use super::generation::Generation;
use super::hooks::{Hook, Hooks, Link, OwnFilter, Place};

/// How many interfaces one inspection covers. The next inspection continues after them.
const INTERFACES_PER_INSPECTION: usize = 100;
const WAITING: &str =
    "the kernel attaches programs to one link at a time, and this link is still waiting";

/// A link whose packets meet an interface's filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Target {
    link: u32,
    hook: HookChoice,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum HookChoice {
    Tc,
    Xdp,
    /// XDP is configured, but would give wrong verdicts, for this reason.
    TcInstead(&'static str),
}

impl Target {
    pub(super) fn all(settings: &Settings, hook: Hook) -> Vec<Self> {
        let own = settings.device.map(|device| {
            let hook = match hook {
                Hook::Tc => HookChoice::Tc,
                _ if !device.ethernet => HookChoice::TcInstead("it has no Ethernet header"),
                // With VLAN offload, XDP cannot even see the tag.
                _ if device.shared => HookChoice::TcInstead(
                    "XDP cannot tell its packets from those of its VLANs or macvlans",
                ),
                _ if settings.link.is_bond => {
                    HookChoice::TcInstead("XDP sees a bond's packets as those of its members")
                }
                Hook::Xdp => HookChoice::Xdp,
            };
            Self { link: device.index, hook }
        });
        let on_tc = |alias: &Alias| Self { link: alias.index, hook: HookChoice::Tc };
        let aliases = settings.link.aliases.iter().map(on_tc);
        own.into_iter().chain(aliases).collect()
    }
}

#[derive(Debug)]
struct Attachment {
    target: Target,
    /// Where the program is attached, or why it is not.
    place: Result<Place, String>,
    why_not_xdp: Option<String>,
    /// Whether the last inspection found another tc filter before ours.
    is_preceded: bool,
}

impl Attachment {
    /// Updates `is_preceded`. Returns false if the program has lost its place, or could get an earlier one.
    fn inspect(&mut self, hooks: &mut Hooks, generation: &Generation) -> io::Result<bool> {
        let link = self.target.link;
        let Ok(place) = self.place else { return Ok(true) };
        Ok(match place {
            Place::Tcx => hooks.tcx.programs(link).contains(&generation.tc.id),
            Place::Filter(priority) => {
                let filters = hooks.filters(link)?;
                self.is_preceded = filters.has_other_before(priority);
                filters.ours.contains(&OwnFilter { priority, program: generation.tc.id })
                    && filters.best_priority(priority) == priority
                    && !(self.is_preceded && hooks.tcx.is_available(link))
            }
            Place::Xdp => {
                let xdp_program = generation.xdp.as_ref().ok().map(|program| program.id);
                hooks.link(link)? == Some(Link { index: link, xdp_program })
            }
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Attachments {
    all: BTreeMap<InterfaceName, Vec<Attachment>>,
    /// The interfaces with a link that has not been tried, the newest last.
    waiting: Vec<InterfaceName>,
    /// The interfaces with a link that could not be attached to.
    failed: BTreeSet<InterfaceName>,
    /// The interfaces that may have a shortfall. A status looks only at these.
    troubled: BTreeSet<InterfaceName>,
    /// The interface after which the next inspection starts.
    last_inspected: Option<InterfaceName>,
}

/// What it takes to attach and detach.
pub(super) struct Attacher<'a> {
    pub(super) hooks: &'a mut Hooks,
    pub(super) generation: &'a Generation,
    /// The programs whose places are to be taken, in the order of their links.
    pub(super) found: &'a [Found],
    /// How many more links get their first program now. The kernel takes milliseconds for each.
    pub(super) allowance: usize,
}

impl Attacher<'_> {
    fn old(&self, link: u32, place: Place) -> Option<&Found> {
        self.old_on(link).find(|old| old.place == place)
    }

    fn old_on(&self, link: u32) -> impl Iterator<Item = &Found> {
        let from_there = &self.found[self.found.partition_point(|old| old.link < link)..];
        from_there.iter().take_while(move |old| old.link == link)
    }

    /// Whether the link gets its program now. Replacing an old program is quick and must not wait, so
    /// only a link's first program uses up the allowance.
    fn take_turn(&mut self, link: u32) -> bool {
        if self.old_on(link).next().is_some() {
            return true;
        }
        if self.allowance == 0 {
            return false;
        }
        self.allowance -= 1;
        true
    }

    fn attach(&mut self, name: InterfaceName, target: Target) -> Attachment {
        let link = target.link;
        let mut why_not_xdp = None;
        let mut attach = || {
            self.generation.tables.set_link(link, self.generation.port(name))?;
            match target.hook {
                HookChoice::Tc => {}
                HookChoice::TcInstead(reason) => why_not_xdp = Some(reason.into()),
                HookChoice::Xdp => match self.attach_xdp(link) {
                    Ok(()) => return Ok(Place::Xdp),
                    Err(reason) => why_not_xdp = Some(reason),
                },
            }
            let old = self.old(link, Place::Tcx).and_then(Found::descriptor);
            let program = self.generation.tc.descriptor();
            self.hooks.attach_tc(link, program, old.as_ref().map(AsFd::as_fd))
        };
        let place = attach().map_err(|error| error.to_string());
        Attachment { target, place, why_not_xdp, is_preceded: false }
    }

    fn attach_xdp(&mut self, link: u32) -> Result<(), String> {
        let program = self.generation.xdp.as_ref()?.descriptor();
        let outcome = if self.old(link, Place::Xdp).is_some() {
            self.hooks.replace_xdp(link, program)
        } else {
            self.hooks.attach_xdp(link, program)
        };
        outcome.map_err(|error| error.to_string())
    }

    /// Without its entry in the table of links, even a program that stays lets every packet pass.
    fn detach(&mut self, name: InterfaceName, attachment: &Attachment) {
        let link = attachment.target.link;
        let program = self.generation.tc.descriptor();
        let outcome =
            self.generation.tables.set_link(link, None).and_then(|()| match attachment.place {
                Ok(place) => self.hooks.detach(link, place, Some(program)),
                Err(_) => Ok(()),
            });
        if let Err(error) = outcome {
            tracing::warn!(interface = %name, "cannot remove an idle eBPF program: {error}");
        }
    }
}

impl Attachments {
    /// Detaches an interface from all its links but `targets`.
    pub(super) fn retain(
        &mut self,
        name: InterfaceName,
        targets: &[Target],
        attacher: &mut Attacher<'_>,
    ) {
        let Some(all) = self.all.get_mut(&name) else { return };
        for attachment in all.extract_if(.., |attachment| !targets.contains(&attachment.target)) {
            attacher.detach(name, &attachment);
        }
        if all.is_empty() {
            self.all.remove(&name);
            self.troubled.remove(&name);
        }
    }

    /// Attaches an interface to those of `targets` that are new.
    pub(super) fn extend(
        &mut self,
        name: InterfaceName,
        targets: &[Target],
        attacher: &mut Attacher<'_>,
    ) {
        for &target in targets {
            let all = self.all.entry(name).or_default();
            if all.iter().any(|attachment| attachment.target == target) {
                continue;
            }
            let place = Err(WAITING.into());
            all.push(Attachment { target, place, why_not_xdp: None, is_preceded: false });
            if attacher.take_turn(target.link) {
                self.attach(name, attacher, |other| other == target);
            } else {
                self.waiting.push(name);
                self.troubled.insert(name);
            }
        }
    }

    /// Tries those of an interface's links that have no program, and that are `wanted`.
    fn attach(
        &mut self,
        name: InterfaceName,
        attacher: &mut Attacher<'_>,
        wanted: impl Fn(Target) -> bool,
    ) {
        let all = self.all.get_mut(&name).into_iter().flatten();
        for attachment in all {
            if attachment.place.is_ok() || !wanted(attachment.target) {
                continue;
            }
            let old = std::mem::replace(attachment, attacher.attach(name, attachment.target));
            match (&attachment.place, &attachment.why_not_xdp) {
                (Err(error), _) => {
                    self.failed.insert(name);
                    if old.place != attachment.place {
                        tracing::error!(interface = %name, "cannot attach: {error}");
                    }
                }
                (_, Some(reason)) => {
                    tracing::warn!(interface = %name, "using tc instead of XDP: {reason}")
                }
                _ => {}
            }
        }
        if self.shortfalls_of(name).next().is_some() {
            self.troubled.insert(name);
        } else {
            self.troubled.remove(&name);
        }
    }

    /// Attaches one interface that waits. Returns whether others still do.
    pub(super) fn attach_next(&mut self, attacher: &mut Attacher<'_>) -> bool {
        if let Some(name) = self.waiting.pop() {
            self.attach(name, attacher, |_| true);
        }
        !self.waiting.is_empty()
    }

    pub(super) fn retry_failures(&mut self, attacher: &mut Attacher<'_>) {
        for name in std::mem::take(&mut self.failed) {
            self.attach(name, attacher, |_| true);
        }
    }

    /// Each link that has a program, and where.
    pub(super) fn places(&self) -> impl Iterator<Item = (u32, Place)> {
        let all = self.all.values().flatten();
        all.filter_map(|attachment| {
            Some((attachment.target.link, *attachment.place.as_ref().ok()?))
        })
    }

    /// Whether another program has removed one of ours, or put a tc filter before it that we can
    /// get ahead of.
    pub(super) fn were_disturbed(
        &mut self,
        hooks: &mut Hooks,
        generation: &Generation,
    ) -> io::Result<bool> {
        let after = self.last_inspected.take().map_or(Bound::Unbounded, Bound::Excluded);
        let remaining = self.all.range_mut((after, Bound::Unbounded));
        let batch: Vec<_> = remaining.take(INTERFACES_PER_INSPECTION).collect();
        self.last_inspected = batch.get(INTERFACES_PER_INSPECTION - 1).map(|(name, _)| **name);

        for (&name, attachments) in batch {
            for attachment in attachments {
                let is_in_order = attachment.inspect(hooks, generation)?;
                if attachment.is_preceded {
                    self.troubled.insert(name);
                }
                // A link that has gone took its program with it, and was not disturbed.
                if !is_in_order && hooks.link(attachment.target.link)?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub(super) fn shortfalls(&self) -> Vec<Shortfall> {
        self.troubled.iter().flat_map(|&name| self.shortfalls_of(name)).collect()
    }

    fn shortfalls_of(&self, name: InterfaceName) -> impl Iterator<Item = Shortfall> {
        let shortfall = move |attachment: &Attachment| match &attachment.place {
            Err(error) => Some(Shortfall::Unchecked(name, error.clone())),
            Ok(_) if attachment.is_preceded => Some(Shortfall::Preceded(name)),
            Ok(_) => Some(Shortfall::NotInDriver(name, attachment.why_not_xdp.clone()?)),
        };
        self.all.get(&name).into_iter().flatten().filter_map(shortfall)
    }
}
