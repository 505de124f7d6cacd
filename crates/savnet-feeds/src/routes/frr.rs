//! The JSON of FRR's `show bgp`, for one family or for all, with or without `detail`.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use super::file_tables::FileTables;
use super::text_fields::as_path;
use crate::error::{invalid, json_error, quoted};

/// The parser holds one value in memory at a time: the routes of a prefix, or something unknown.
const MAX_VALUE: usize = 64 << 20;

/// One route. Under `detail`, a prefix's list begins with an entry that is not a route.
#[derive(Deserialize)]
struct Entry {
    path: Option<String>,
    aspath: Option<DetailedPath>,
}

impl Entry {
    fn into_path(self) -> Option<String> {
        self.path.or(self.aspath.map(|detailed| detailed.string))
    }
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
    tables: &'a mut FileTables,
    /// The bytes that have been read since the last key.
    value_len: &'a Cell<usize>,
    place: Place,
}

impl Walk<'_> {
    fn enter(&mut self, place: Place) -> Walk<'_> {
        Walk { tables: self.tables, value_len: self.value_len, place }
    }

    fn add(&mut self, prefix: &str, entries: Vec<Entry>) -> io::Result<()> {
        let prefix =
            prefix.parse().map_err(|_| invalid(format!("{} is not a prefix", quoted(prefix))))?;
        let mut paths = entries.into_iter().filter_map(Entry::into_path).peekable();
        if paths.peek().is_none() {
            return Err(invalid(format!("no route for {prefix} has a `path`")));
        }
        for path in paths {
            let path = as_path(if path == "Local" { "" } else { &path })?;
            self.tables.announce_listed(prefix, &path)?;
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

/// Fails once one JSON value has grown beyond [`MAX_VALUE`].
struct Limited<'a, R> {
    input: R,
    value_len: &'a Cell<usize>,
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.value_len.get() > MAX_VALUE {
            return Err(invalid("one JSON value is longer than the limit of 64 MiB"));
        }
        let len = self.input.read(buffer)?;
        self.value_len.update(|sum| sum + len);
        Ok(len)
    }
}

/// The outputs of several commands may follow each other.
pub(super) fn read(input: impl Read, tables: &mut FileTables) -> io::Result<()> {
    let before = tables.announced;
    let value_len = &Cell::new(0);
    let mut json =
        serde_json::Deserializer::from_reader(BufReader::new(Limited { input, value_len }));
    loop {
        Walk { tables, value_len, place: Place::Tables }
            .deserialize(&mut json)
            .map_err(json_error)?;
        match json.end() {
            Ok(()) => break,
            Err(error) if error.is_io() => return Err(json_error(error)),
            // The output of another command follows.
            Err(_) => {}
        }
    }
    if tables.announced == before {
        return Err(invalid(
            "this JSON has no unicast routes; it must be the output of FRR's `show bgp all json`",
        ));
    }
    Ok(())
}
