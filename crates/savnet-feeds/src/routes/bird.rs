//! The output of BIRD's `show route all`.

use std::io;

use ipnet::IpNet;

use super::RouteFiles;
use super::text::as_path;
use crate::input::{invalid, quoted};

/// BIRD 3 has the second name.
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
    /// `line` is trimmed. Returns whether it gave a route.
    pub(super) fn line(
        &mut self,
        line: &str,
        indented: bool,
        files: &mut RouteFiles,
    ) -> io::Result<bool> {
        if !indented {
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
        files.announce_listed(prefix, &path).map(|()| true)
    }
}

fn network(line: &str) -> io::Result<Option<IpNet>> {
    let first = line.split_whitespace().next().unwrap_or_default();
    match first.parse() {
        Ok(prefix) => Ok(Some(prefix)),
        // Every route names its protocol in brackets. A ROA's maximum length follows a hyphen.
        Err(_) if line.contains('[') && (!first.contains('/') || first.contains('-')) => Ok(None),
        Err(_) => Err(invalid(format!("{} starts no route of `show route all`", quoted(line)))),
    }
}
