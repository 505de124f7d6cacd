//! The output of BIRD's `show route all`.

use std::io;

use ipnet::IpNet;

use super::file_tables::FileTables;
use super::text_fields::as_path;
use crate::error::{invalid, quoted};

/// What BIRD 2 and BIRD 3 call the AS path.
const PATH_ATTRIBUTES: [&str; 2] = ["BGP.as_path", "bgp_path"];

/// Whether a line is BIRD's greeting, or the title of a table.
pub(super) fn is_heading(line: &str) -> bool {
    let first = line.split_once(' ').map_or("", |(first, _)| first);
    first.eq_ignore_ascii_case("BIRD") || first.eq_ignore_ascii_case("Table")
}

/// A prefix starts its line, and the lines of its routes and their attributes are indented.
#[derive(Debug, Default)]
pub(super) struct Reader {
    /// `None` among the routes of another kind, such as VPN routes or ROAs.
    prefix: Option<IpNet>,
}

impl Reader {
    /// Returns whether the line gave a route.
    pub(super) fn read_line(&mut self, line: &str, tables: &mut FileTables) -> io::Result<bool> {
        let is_indented = line.starts_with(char::is_whitespace);
        let line = line.trim();
        if !is_indented {
            self.prefix = if is_heading(line) { None } else { network(line)? };
            return Ok(false);
        }
        let (Some(prefix), Some((name, value))) = (self.prefix, line.split_once(':')) else {
            return Ok(false);
        };
        if !PATH_ATTRIBUTES.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            return Ok(false);
        }
        // BIRD shortens a very long path. Its origin is then unknown, as behind an AS_SET.
        let path = as_path(&value.replace("...", "{}"))?;
        tables.announce_listed(prefix, &path)?;
        Ok(true)
    }
}

/// The prefix that starts a line, or `None` if the line starts a route of another kind.
fn network(line: &str) -> io::Result<Option<IpNet>> {
    let first = line.split_whitespace().next().unwrap_or_default();
    match first.parse() {
        Ok(prefix) => Ok(Some(prefix)),
        // Every route names its protocol in brackets. A ROA's maximum length follows a hyphen.
        Err(_) if line.contains('[') && (!first.contains('/') || first.contains('-')) => Ok(None),
        Err(_) => Err(invalid(format!(
            "{} is not the start of a route of `show route all`",
            quoted(line)
        ))),
    }
}
