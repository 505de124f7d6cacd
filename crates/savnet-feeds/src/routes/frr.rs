//! The JSON of FRR's `show bgp`, for one family or for all, with or without `detail`.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use super::RouteFiles;
use super::text::as_path;
use crate::input::{invalid, json_error, quoted};

/// The parser holds one value in memory at a time: the routes of a prefix, or something unknown.
const MAX_VALUE: usize = 64 << 20;

/// One route. Under `detail`, a prefix's list begins with an entry that is none.
#[derive(Deserialize)]
struct Entry {
    path: Option<String>,
    aspath: Option<DetailedPath>,
}

#[derive(Deserialize)]
struct DetailedPath {
    string: String,
}

#[derive(Clone, Copy)]
enum Place {
    /// A table, or an object of tables by family or by VRF.
    Tables,
    Routes,
}

struct Walk<'a> {
    files: &'a mut RouteFiles,
    /// The bytes that have been read since the last key.
    value_len: &'a Cell<usize>,
    place: Place,
}

impl Walk<'_> {
    fn enter(&mut self, place: Place) -> Walk<'_> {
        Walk { files: self.files, value_len: self.value_len, place }
    }

    fn add(&mut self, prefix: &str, entries: Vec<Entry>) -> io::Result<()> {
        let prefix =
            prefix.parse().map_err(|_| invalid(format!("{} is not a prefix", quoted(prefix))))?;
        let paths = entries.into_iter().filter_map(|it| it.path.or(it.aspath.map(|it| it.string)));
        let mut paths = paths.peekable();
        if paths.peek().is_none() {
            return Err(invalid(format!("no route for {prefix} has a `path`")));
        }
        for path in paths {
            let path = as_path(if path == "Local" { "" } else { &path })?;
            self.files.announce_listed(prefix, &path)?;
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of FRR's `show bgp all json`")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            self.value_len.set(0);
            match (self.place, key.as_str()) {
                (Place::Routes, prefix) => {
                    self.add(prefix, map.next_value()?).map_err(de::Error::custom)?
                }
                (Place::Tables, "routes") => map.next_value_seed(self.enter(Place::Routes))?,
                // Of several VRFs, only the default one is read.
                (Place::Tables, "ipv4Unicast" | "ipv6Unicast" | "default") => {
                    map.next_value_seed(self.enter(Place::Tables))?;
                }
                (Place::Tables, _) => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

struct Limited<'a, R> {
    input: R,
    value_len: &'a Cell<usize>,
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.value_len.get() > MAX_VALUE {
            return Err(invalid("one JSON value is longer than the limit of 64 MiB"));
        }
        self.input.read(buffer).inspect(|len| self.value_len.update(|sum| sum + len))
    }
}

/// The outputs of several commands may follow each other.
pub(super) fn read(input: impl Read, files: &mut RouteFiles) -> io::Result<()> {
    let (value_len, before) = (&Cell::new(0), files.announced);
    let mut json =
        serde_json::Deserializer::from_reader(BufReader::new(Limited { input, value_len }));
    loop {
        Walk { files, value_len, place: Place::Tables }
            .deserialize(&mut json)
            .map_err(json_error)?;
        match json.end() {
            Ok(()) => break,
            Err(error) if error.is_io() => return Err(json_error(error)),
            Err(_) => {}
        }
    }
    if files.announced == before {
        return Err(invalid(
            "this JSON has no unicast routes, as FRR's `show bgp all json` lists them",
        ));
    }
    Ok(())
}
