//! The programs of ours that are attached, by this process or an earlier one.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;

use aya::programs::{ProgramError, ProgramFd, ProgramInfo, loaded_programs};

use super::hooks::{Hooks, Place};
use super::tables::Tables;
use super::{TC_PROGRAM, XDP_PROGRAM};

pub(super) struct Found {
    pub(super) link: u32,
    pub(super) place: Place,
    /// `None` if we may not look at programs.
    program: Option<Rc<ProgramInfo>>,
}

/// Other errors in a list of programs are of those that went while it was read.
pub(super) fn is_refusal(error: &ProgramError) -> bool {
    matches!(error, ProgramError::SyscallError(error) if error.io_error.kind() != io::ErrorKind::NotFound)
}

impl Found {
    /// In the order of their links.
    pub(super) fn all(hooks: &mut Hooks) -> io::Result<Vec<Self>> {
        let mut may_look = true;
        let ours =
            |info: &ProgramInfo| matches!(info.name_as_str(), Some(TC_PROGRAM | XDP_PROGRAM));
        let programs: Vec<_> = loaded_programs()
            .take_while(|it| {
                may_look = !it.as_ref().is_err_and(is_refusal);
                may_look
            })
            .flatten()
            .filter(ours)
            .map(Rc::new)
            .collect();
        if may_look && programs.is_empty() {
            return Ok(Vec::new());
        }
        let mut links = hooks.links()?;
        links.sort_unstable();
        let program = |id| programs.iter().find(|info| info.id() == id).cloned();
        let mut found = Vec::new();
        for (link, xdp) in links {
            for (priority, id) in hooks.filters(link)?.ours {
                found.push(Self { link, place: Place::Filter(priority), program: program(id) });
            }
            let on_tcx = may_look.then(|| hooks.tcx.programs(link)).into_iter().flatten();
            let on_tcx = on_tcx.map(|id| (Place::Tcx, id));
            for (place, id) in on_tcx.chain(xdp.map(|id| (Place::Xdp, id))) {
                found.extend(program(id).map(|it| Self { link, place, program: Some(it) }));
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

/// The tables of the programs, each once by its number, and each with its links.
pub(super) fn tables(found: &[Found]) -> BTreeMap<u32, (Tables, Vec<u32>)> {
    let mut by_program = BTreeMap::<_, (_, Vec<_>)>::new();
    for Found { link, program, .. } in found {
        if let Some(program) = program {
            by_program.entry(program.id()).or_insert((program, Vec::new())).1.push(*link);
        }
    }
    let mut all = BTreeMap::<_, (_, Vec<_>)>::new();
    for (program, links) in by_program.into_values() {
        // Tables of a layout that we do not know are as good as none.
        if let Ok(tables) = Tables::of(program) {
            all.entry(tables.id).or_insert((tables, Vec::new())).1.extend(links);
        }
    }
    all
}
