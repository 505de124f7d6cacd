//! Sorts messages into problems and warnings. A loss is a problem until the operator accepts it.

use std::fmt;

use crate::knowledge::Acceptance;
use crate::report::{Source, SourceKind, SourceState};

/// The problems and warnings of a status.
#[derive(Debug, Default)]
pub(super) struct Remarks {
    pub(super) problems: Vec<String>,
    pub(super) warnings: Vec<String>,
}

impl Remarks {
    pub(super) fn add_loss(&mut self, message: String, acceptance: Acceptance) {
        match acceptance {
            Acceptance::Open => self.problems.push(message),
            Acceptance::Accepted => self.warnings.push(mark_accepted(&message)),
        }
    }

    pub(super) fn add_source(&mut self, source: &Source) {
        let Source { kind, name, state, problem, note, .. } = source;
        if let Some(problem) = problem {
            self.problems.push(match state {
                SourceState::Whole => format!("{kind} source {name}: {problem}"),
                _ => format!("{kind} source {name} is {state}: {problem}"),
            });
        }
        if let Some(note) = note {
            self.warnings.push(format!("{kind} source {name}: {note}"));
        }
    }
}

pub(super) fn mark_accepted(message: &str) -> String {
    format!("{message} (accepted)")
}

/// A router or a neighbour AS whose data does not reach us.
pub(super) fn lost_source(
    kind: SourceKind,
    name: impl fmt::Display,
    state: SourceState,
    message: String,
    acceptance: Acceptance,
) -> Source {
    let mut source = Source {
        kind,
        name: name.to_string(),
        state,
        entries: 0,
        age_seconds: None,
        unchanged_seconds: None,
        problem: None,
        note: None,
    };
    match acceptance {
        Acceptance::Open => source.problem = Some(message),
        Acceptance::Accepted => source.note = Some(mark_accepted(&message)),
    }
    source
}
