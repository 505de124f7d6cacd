//! The links that one generation's programs are attached to.
//!
//! A link that cannot take them is noted and tried again, and holds up no other.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound;
use std::os::fd::AsFd;

use savnet_rules::{InterfaceName, Settings, Shortfall};

use super::found::Found;
use super::generation::Generation;
use super::hooks::{Hook, Hooks, Place};

/// How many interfaces one look for disturbances takes in. The next look goes on after them.
const INTERFACES_PER_LOOK: usize = 100;
const WAITING: &str = "the kernel attaches to one link at a time, and its turn has not come";

/// A link whose packets meet an interface's filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Target {
    link: u32,
    wish: Wish,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Wish {
    Tc,
    Xdp,
    /// XDP is configured, but would give wrong verdicts, for this reason.
    TcInstead(&'static str),
}

impl Target {
    pub(super) fn all(settings: &Settings, hook: Hook) -> Vec<Self> {
        let own = settings.device.map(|device| {
            let wish = match hook {
                Hook::Tc => Wish::Tc,
                _ if !device.ethernet => Wish::TcInstead("it has no Ethernet header"),
                // With VLAN offload, XDP cannot even see the tag.
                _ if device.shared => Wish::TcInstead(
                    "XDP cannot tell its packets from those of its VLANs or macvlans",
                ),
                _ if settings.link.is_bond => {
                    Wish::TcInstead("XDP sees a bond's packets as those of its members")
                }
                Hook::Xdp => Wish::Xdp,
            };
            Self { link: device.index, wish }
        });
        let aliases =
            settings.link.aliases.iter().map(|it| Self { link: it.index, wish: Wish::Tc });
        own.into_iter().chain(aliases).collect()
    }
}

#[derive(Debug)]
struct Attachment {
    target: Target,
    /// Or why it is not attached.
    place: Result<Place, String>,
    why_not_xdp: Option<String>,
    /// Whether the last look found another tc filter before ours.
    is_preceded: bool,
}

#[derive(Debug, Default)]
pub(super) struct Attachments {
    all: BTreeMap<InterfaceName, Vec<Attachment>>,
    /// The interfaces with a link that has not been tried, the newest last.
    waiting: Vec<InterfaceName>,
    /// Those with a link that could not be attached to.
    failed: BTreeSet<InterfaceName>,
    /// Those that may have a shortfall. A status looks at no other.
    troubled: BTreeSet<InterfaceName>,
    /// The last one of the last look.
    looked_at: Option<InterfaceName>,
}

/// What it takes to attach and detach.
pub(super) struct Attacher<'a> {
    pub(super) hooks: &'a mut Hooks,
    pub(super) generation: &'a Generation,
    /// The programs whose places are to be taken, in the order of their links.
    pub(super) found: &'a [Found],
    /// How many more links get their first program now. The kernel takes milliseconds over each.
    pub(super) allowance: usize,
}

impl Attacher<'_> {
    fn old(&self, link: u32, place: Place) -> Option<&Found> {
        self.old_on(link).find(|it| it.place == place)
    }

    fn old_on(&self, link: u32) -> impl Iterator<Item = &Found> {
        let from_there = &self.found[self.found.partition_point(|it| it.link < link)..];
        from_there.iter().take_while(move |it| it.link == link)
    }

    /// To take the place of an old program is quick, and cannot wait.
    fn may_attach(&mut self, link: u32) -> bool {
        self.old_on(link).next().is_some()
            || self.allowance.checked_sub(1).map(|rest| self.allowance = rest).is_some()
    }

    fn attach(&mut self, name: InterfaceName, target: Target) -> Attachment {
        let (link, mut why_not_xdp) = (target.link, None);
        let mut attach = || {
            self.generation.tables.set_link(link, self.generation.port(name))?;
            match target.wish {
                Wish::Tc => {}
                Wish::TcInstead(reason) => why_not_xdp = Some(reason.into()),
                Wish::Xdp => match self.attach_xdp(link) {
                    Ok(place) => return Ok(place),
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

    fn attach_xdp(&mut self, link: u32) -> Result<Place, String> {
        let program = self.generation.xdp.as_ref()?.descriptor();
        let replace = self.old(link, Place::Xdp).is_some();
        self.hooks.attach_xdp(link, program, replace).map_err(|error| error.to_string())
    }

    /// Without its entry in the table of links, even a program that stays lets every packet pass.
    fn detach(&mut self, name: InterfaceName, attachment: &Attachment) {
        let (link, program) = (attachment.target.link, self.generation.tc.descriptor());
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
        by: &mut Attacher<'_>,
    ) {
        let Some(all) = self.all.get_mut(&name) else { return };
        for attachment in all.extract_if(.., |it| !targets.contains(&it.target)) {
            by.detach(name, &attachment);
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
        by: &mut Attacher<'_>,
    ) {
        for &target in targets {
            let all = self.all.entry(name).or_default();
            if all.iter().any(|it| it.target == target) {
                continue;
            }
            let place = Err(WAITING.into());
            all.push(Attachment { target, place, why_not_xdp: None, is_preceded: false });
            if by.may_attach(target.link) {
                self.attach(name, by, |it| it == target);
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
        by: &mut Attacher<'_>,
        wanted: impl Fn(Target) -> bool,
    ) {
        let all = self.all.get_mut(&name).into_iter().flatten();
        for attachment in all.filter(|it| it.place.is_err() && wanted(it.target)) {
            let old = std::mem::replace(attachment, by.attach(name, attachment.target));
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
    pub(super) fn attach_next(&mut self, by: &mut Attacher<'_>) -> bool {
        if let Some(name) = self.waiting.pop() {
            self.attach(name, by, |_| true);
        }
        !self.waiting.is_empty()
    }

    pub(super) fn retry_failures(&mut self, by: &mut Attacher<'_>) {
        for name in std::mem::take(&mut self.failed) {
            self.attach(name, by, |_| true);
        }
    }

    /// Each link that has a program, and where.
    pub(super) fn places(&self) -> impl Iterator<Item = (u32, Place)> {
        let all = self.all.values().flatten();
        all.filter_map(|it| Some((it.target.link, *it.place.as_ref().ok()?)))
    }

    /// Whether another program has removed one of ours, or put a tc filter before it that we can
    /// get ahead of.
    pub(super) fn were_disturbed(
        &mut self,
        hooks: &mut Hooks,
        generation: &Generation,
    ) -> io::Result<bool> {
        let after = self.looked_at.take().map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.all.range_mut((after, Bound::Unbounded)).take(INTERFACES_PER_LOOK);
        let next: Vec<_> = next.collect();
        self.looked_at = next.get(INTERFACES_PER_LOOK - 1).map(|(name, _)| **name);
        let next =
            next.into_iter().flat_map(|(&name, all)| all.iter_mut().map(move |it| (name, it)));
        for (name, attachment) in next {
            let (link, &Ok(place)) = (attachment.target.link, &attachment.place) else { continue };
            let is_in_order = match place {
                Place::Tcx => hooks.tcx.programs(link).contains(&generation.tc.id),
                Place::Filter(priority) => {
                    let filters = hooks.filters(link)?;
                    attachment.is_preceded = filters.has_other_before(priority);
                    if attachment.is_preceded {
                        self.troubled.insert(name);
                    }
                    filters.ours.contains(&(priority, generation.tc.id))
                        && filters.best_priority(priority) == priority
                        && !(attachment.is_preceded && hooks.tcx.is_available(link))
                }
                Place::Xdp => {
                    let ours = generation.xdp.as_ref().ok().map(|program| program.id);
                    hooks.link(link)? == Some((link, ours))
                }
            };
            // A link that has gone took its program with it, and was not disturbed.
            if !is_in_order && hooks.link(link)?.is_some() {
                return Ok(true);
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
