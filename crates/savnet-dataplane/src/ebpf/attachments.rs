//! The links that one generation's programs are attached to.
//!
//! A link that cannot take them is noted and tried again, and holds up no other.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;

use savnet_rules::{InterfaceName, Settings, Shortfall};

use super::found::Found;
use super::generation::Generation;
use super::hooks::{Hook, Hooks, Place};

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
pub(super) struct Attachments(BTreeMap<InterfaceName, Vec<Attachment>>);

/// What it takes to attach and detach.
pub(super) struct Attacher<'a> {
    pub(super) hooks: &'a mut Hooks,
    pub(super) generation: &'a Generation,
    /// The programs whose places are to be taken.
    pub(super) found: &'a [Found],
}

impl Attacher<'_> {
    fn old(&self, link: u32, place: Place) -> Option<&Found> {
        self.found.iter().find(|it| (it.link, it.place) == (link, place))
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
        let Some(all) = self.0.get_mut(&name) else { return };
        for attachment in all.extract_if(.., |it| !targets.contains(&it.target)) {
            by.detach(name, &attachment);
        }
        if all.is_empty() {
            self.0.remove(&name);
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
            let all = self.0.entry(name).or_default();
            if all.iter().any(|it| it.target == target) {
                continue;
            }
            let attachment = by.attach(name, target);
            match (&attachment.place, &attachment.why_not_xdp) {
                (Err(error), _) => tracing::error!(interface = %name, "cannot attach: {error}"),
                (_, Some(reason)) => {
                    tracing::warn!(interface = %name, "using tc instead of XDP: {reason}")
                }
                _ => {}
            }
            all.push(attachment);
        }
    }

    pub(super) fn retry_failures(&mut self, by: &mut Attacher<'_>) {
        for (&name, all) in &mut self.0 {
            for attachment in all.iter_mut().filter(|it| it.place.is_err()) {
                *attachment = by.attach(name, attachment.target);
            }
        }
    }

    /// Each link that has a program, and where.
    pub(super) fn places(&self) -> impl Iterator<Item = (u32, Place)> {
        let all = self.0.values().flatten();
        all.filter_map(|it| Some((it.target.link, *it.place.as_ref().ok()?)))
    }

    /// Whether another program has removed one of ours, or put a tc filter before it that we can
    /// get ahead of.
    pub(super) fn were_disturbed(
        &mut self,
        hooks: &mut Hooks,
        generation: &Generation,
    ) -> io::Result<bool> {
        let (mut missing, mut in_driver) = (Vec::new(), Vec::new());
        for attachment in self.0.values_mut().flatten() {
            let (link, &Ok(place)) = (attachment.target.link, &attachment.place) else { continue };
            let is_in_order = match place {
                Place::Tcx => hooks.tcx.programs(link).contains(&generation.tc.id),
                Place::Filter(priority) => {
                    let filters = hooks.filters(link)?;
                    attachment.is_preceded = filters.has_other_before(priority);
                    filters.ours.contains(&(priority, generation.tc.id))
                        && filters.best_priority(priority) == priority
                        && !(attachment.is_preceded && hooks.tcx.is_available(link))
                }
                Place::Xdp => {
                    in_driver.push(link);
                    continue;
                }
            };
            missing.extend((!is_in_order).then_some(link));
        }
        if missing.is_empty() && in_driver.is_empty() {
            return Ok(false);
        }
        // A link that has gone took its program with it, and was not disturbed.
        let links: BTreeMap<_, _> = hooks.links()?.into_iter().collect();
        let ours = generation.xdp.as_ref().ok().map(|program| program.id);
        Ok(missing.iter().any(|link| links.contains_key(link))
            || in_driver.iter().any(|link| links.get(link).is_some_and(|&xdp| xdp != ours)))
    }

    pub(super) fn shortfalls(&self) -> Vec<Shortfall> {
        let of = |name, attachment: &Attachment| match &attachment.place {
            Err(error) => Some(Shortfall::Unchecked(name, error.clone())),
            Ok(_) if attachment.is_preceded => Some(Shortfall::Preceded(name)),
            Ok(_) => Some(Shortfall::NotInDriver(name, attachment.why_not_xdp.clone()?)),
        };
        self.0
            .iter()
            .flat_map(|(&name, all)| all.iter().filter_map(move |it| of(name, it)))
            .collect()
    }
}
