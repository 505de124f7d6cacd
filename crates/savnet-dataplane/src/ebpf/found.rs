//! Finds our programs that are attached to links, by this process or an earlier one.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;

use aya::programs::{ProgramFd, ProgramInfo, loaded_programs};

use super::abi::{TC_PROGRAM, XDP_PROGRAM};
use super::errors::is_refusal;
use super::hooks::{Hooks, Link, Place};
use super::tables::Tables;

/// One of our programs on one link.
pub(super) struct Found {
    pub(super) link: u32,
    pub(super) place: Place,
    /// `None` if we may not look at programs.
    program: Option<Rc<ProgramInfo>>,
}

impl Found {
    /// The result is in the order of the links.
    pub(super) fn all(hooks: &mut Hooks) -> io::Result<Vec<Self>> {
        let mut may_list_programs = true;
        let mut programs = Vec::new();
        for loaded in loaded_programs() {
            match loaded {
                Ok(info) if matches!(info.name_as_str(), Some(TC_PROGRAM | XDP_PROGRAM)) => {
                    programs.push(Rc::new(info));
                }
                Err(error) if is_refusal(&error) => {
                    may_list_programs = false;
                    break;
                }
                _ => {}
            }
        }
        if may_list_programs && programs.is_empty() {
            return Ok(Vec::new());
        }

        let mut links = hooks.links()?;
        links.sort_unstable();
        let our_program = |id| programs.iter().find(|info| info.id() == id).cloned();
        let mut found = Vec::new();
        for Link { index: link, xdp_program } in links {
            for filter in hooks.filters(link)?.ours {
                let place = Place::Filter(filter.priority);
                found.push(Self { link, place, program: our_program(filter.program) });
            }
            if may_list_programs {
                for program in hooks.tcx.programs(link).into_iter().filter_map(our_program) {
                    found.push(Self { link, place: Place::Tcx, program: Some(program) });
                }
            }
            if let Some(program) = xdp_program.and_then(our_program) {
                found.push(Self { link, place: Place::Xdp, program: Some(program) });
            }
        }
        Ok(found)
    }

    pub(super) fn descriptor(&self) -> Option<ProgramFd> {
        self.program.as_ref()?.fd().ok()
    }

    pub(super) fn detach(&self, hooks: &mut Hooks) -> io::Result<()> {
        hooks.detach(self.link, self.place, self.descriptor().as_ref().map(AsFd::as_fd))
    }
}

/// Tables, and the links whose programs read them.
pub(super) struct TablesInUse {
    pub(super) tables: Tables,
    pub(super) links: Vec<u32>,
}

/// The tables of the programs, by [`Tables::id`]. A tc program and an XDP program may share theirs.
pub(super) fn tables(found: &[Found]) -> BTreeMap<u32, TablesInUse> {
    let mut by_program = BTreeMap::new();
    for Found { link, program, .. } in found {
        if let Some(program) = program {
            let (_, links) = by_program.entry(program.id()).or_insert((program, Vec::new()));
            links.push(*link);
        }
    }

    let mut all = BTreeMap::new();
    for (program, links) in by_program.into_values() {
        // Tables with a layout that we do not know are ignored.
        if let Ok(tables) = Tables::of(program) {
            let in_use = all.entry(tables.id).or_insert(TablesInUse { tables, links: Vec::new() });
            in_use.links.extend(links);
        }
    }
    all
}
