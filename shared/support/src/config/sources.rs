//! Where values come from, and the problems found in them.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::{Path, PathBuf};

use clap::ArgMatches;

use super::Invalid;
use super::file;
use super::raw::{Place, Raw};
use fareway_formats::text;

pub(super) fn variable(name: &str) -> String {
    format!("FAREWAY_{}", name.to_uppercase().replace('-', "_"))
}

/// The flags, the environment and the configuration file of one run.
pub struct Sources {
    flags: ArgMatches,
    /// Entries of the file that no setting has claimed yet.
    unclaimed: BTreeMap<String, file::Entry>,
    in_force: BTreeMap<String, Vec<Raw>>,
    problems: Vec<String>,
}

impl Sources {
    /// Opens the file named by `--config`, or else `default_file` if it exists.
    pub(crate) fn open(flags: &ArgMatches, default_file: Option<PathBuf>) -> Self {
        let mut sources = Self {
            flags: flags.clone(),
            unclaimed: BTreeMap::new(),
            in_force: BTreeMap::new(),
            problems: Vec::new(),
        };
        let named = sources.values("config", false, None).pop();
        let path = named.map(|raw| raw.path(&raw)).or(default_file.filter(|path| path.exists()));
        if let Some(path) = path {
            sources.unclaimed = file::read(&path, &mut sources.problems);
        }
        sources
    }

    pub(super) fn values(&mut self, name: &str, list: bool, default: Option<&str>) -> Vec<Raw> {
        let in_file = self.unclaimed.remove(name);
        let variable = variable(name);
        let in_environment = std::env::var(&variable).ok().filter(|text| !text.is_empty());
        let values: Vec<Raw> = if let Some(texts) = self.flags.get_many::<String>(name) {
            texts.map(|text| Raw::new(text, Place::CommandLine)).collect()
        } else if let Some(text) = in_environment {
            // The path of a file that exists is one value, even with a space in it.
            let is_list = list && !Path::new(&text).is_file();
            let texts = if is_list { text.split_whitespace().collect() } else { vec![&*text] };
            texts.iter().map(|text| Raw::new(text, Place::Variable(variable.clone()))).collect()
        } else if let Some(entry) = in_file {
            if !list && entry.values.len() != 1 {
                self.problems.push(format!("{name} ({}): takes exactly one value", entry.place));
            }
            entry.values
        } else {
            default.iter().map(|text| Raw::new(text, Place::Default)).collect()
        };
        self.in_force.insert(name.to_owned(), values.clone());
        values
    }

    pub(super) fn parse<T>(
        &mut self,
        name: &str,
        value: &Raw,
        parse: impl Fn(&Raw) -> Result<T, Invalid>,
    ) -> Option<T> {
        let describe = |cause| {
            let dashes = if value.place == Place::CommandLine { dashes(name) } else { "" };
            format!("{dashes}{name} = {:?} ({}): {cause}", value.shown(), value.place)
        };
        parse(value).map_err(|cause| self.problems.push(describe(cause))).ok()
    }

    /// Records a problem that only shows when settings are taken together.
    pub fn reject(&mut self, name: &str, cause: impl fmt::Display) {
        self.problems.push(self.complaint(name, cause));
    }

    pub(crate) fn complaint(&self, name: &str, cause: impl fmt::Display) -> String {
        let dashes = dashes(name);
        match self.in_force.get(name).and_then(|values| values.last()) {
            Some(value) => format!("{dashes}{name} ({}): {cause}", value.place),
            None => format!("{dashes}{name}: {cause}"),
        }
    }

    /// Whether the user has left the setting alone.
    pub(crate) fn is_default(&self, name: &str) -> bool {
        self.in_force.get(name).into_iter().flatten().all(|value| value.place == Place::Default)
    }

    pub(crate) fn has_problems(&self) -> bool {
        !self.problems.is_empty()
    }

    /// Every problem found, keys that no setting claimed included.
    pub(crate) fn take_problems(&mut self) -> Vec<String> {
        for (key, entry) in std::mem::take(&mut self.unclaimed) {
            let known = self.in_force.keys().map(String::as_str).filter(|name| *name != key);
            let hint = text::suggest(&key, known);
            self.problems.push(format!("{key} ({}): unknown setting{hint}", entry.place));
        }
        std::mem::take(&mut self.problems)
    }

    /// The settings whose values are not those in `old`.
    pub(crate) fn changed_from<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = &'a str> {
        let texts = |values: &'a Vec<Raw>| values.iter().map(|value| &value.text);
        let differs = move |(name, values): &(&String, &'a Vec<Raw>)| {
            old.in_force.get(*name).is_none_or(|old| texts(old).ne(texts(values)))
        };
        self.in_force.iter().filter(differs).map(|(name, _)| name.as_str())
    }

    /// One line for each value in force, with its place.
    pub fn describe(&self) -> String {
        let mut out = String::new();
        for (name, values) in &self.in_force {
            for value in values {
                let _ = writeln!(out, "{name} = {}  ({})", value.shown(), value.place);
            }
        }
        out
    }
}

fn dashes(name: &str) -> &'static str {
    if name.len() == 1 { "-" } else { "--" }
}
