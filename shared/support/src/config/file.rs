//! Flattens a TOML file into the text values that flags would have given.

use std::collections::BTreeMap;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::raw::{Place, Raw};
use fareway_formats::text;

const MAX_BYTES: usize = 16 << 20;

pub(super) struct Entry {
    pub(super) place: Place,
    pub(super) values: Vec<Raw>,
}

pub(super) fn read(path: &Path, problems: &mut Vec<String>) -> BTreeMap<String, Entry> {
    let mut entries = BTreeMap::new();
    let content = text::read(path, MAX_BYTES).unwrap_or_else(|cause| {
        problems.push(format!("{}: {cause}", path.display()));
        String::new()
    });
    let line_ends: Vec<usize> = memchr::memchr_iter(b'\n', content.as_bytes()).collect();
    let place = |offset| Place::File(path.into(), line_ends.partition_point(|&at| at < offset) + 1);
    let table = match DeTable::parse(&content) {
        Ok(table) => table.into_inner(),
        Err(error) => {
            let place = place(error.span().map_or(0, |span| span.start));
            problems.push(format!("{place}: not valid TOML: {}", error.message()));
            return entries;
        }
    };
    for (key, value) in &table {
        let name = key.get_ref().replace('_', "-");
        let here = place(key.span().start);
        let Some(values) = flatten(value, name == "site") else {
            problems.push(format!("{name} ({here}): is nested too deeply; quote keys with dots"));
            continue;
        };
        let values = values.iter().map(|(at, text)| Raw::new(text, place(*at))).collect();
        if entries.insert(name.clone(), Entry { place: here.clone(), values }).is_some() {
            problems.push(format!("{name} ({here}): is set twice"));
        }
    }
    entries
}

/// Each value with its offset. A table's entries read as `key=value,value`. Only those of sites may
/// be tables in turn.
fn flatten(value: &Spanned<DeValue<'_>>, has_sites: bool) -> Option<Vec<(usize, String)>> {
    let DeValue::Table(table) = value.get_ref() else {
        return scalars(value);
    };
    table
        .iter()
        .map(|(key, value)| {
            let texts = match value.get_ref() {
                DeValue::Table(site) if has_sites => site_items(site)?,
                _ => scalars(value)?.into_iter().map(|(_, text)| text).collect(),
            };
            Some((key.span().start, format!("{}={}", key.get_ref(), texts.join(","))))
        })
        .collect()
}

/// A site's `replicas` as they are, and each value of another key as `+key=value`.
fn site_items(site: &DeTable<'_>) -> Option<Vec<String>> {
    let mut items = Vec::new();
    for (key, value) in site {
        let key = key.get_ref().replace('_', "-");
        items.extend(scalars(value)?.into_iter().map(|(_, text)| match &*key {
            "replicas" => text,
            _ => format!("+{key}={}", text.replace(',', "%2C")),
        }));
    }
    Some(items)
}

fn scalars(value: &Spanned<DeValue<'_>>) -> Option<Vec<(usize, String)>> {
    let items = match value.get_ref() {
        DeValue::Array(items) => &items[..],
        _ => std::slice::from_ref(value),
    };
    items.iter().map(|item| Some((item.span().start, scalar(item.get_ref())?))).collect()
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(date) => date.to_string(),
        DeValue::Array(_) | DeValue::Table(_) => return None,
    })
}
