//! Reading and editing the fields of a head.

use http::header::{AsHeaderName, Entry, VIA};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Whether a field is there. Comparing the dozen names of a head is quicker than hashing a long one.
#[inline]
pub fn has(headers: &HeaderMap, name: HeaderName) -> bool {
    headers.keys().any(|key| *key == name)
}

/// The comma-separated items of every line of a field, trimmed.
pub fn items(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|item| !item.is_empty())
}

/// Whether a list field holds `token`, in any case.
pub fn has_token(headers: &HeaderMap, name: impl AsHeaderName, token: &str) -> bool {
    items(headers, name).any(|item| item.eq_ignore_ascii_case(token))
}

/// Removes the fields that `unwanted` names, and keeps the order of the others, `Via` excepted.
pub fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    // A map fills a gap with its last field. So fields come off the end, and the wanted go back.
    let mut kept = Vec::new();
    let mut first = headers.keys().position(&unwanted);
    while let Some(gap) = first.and_then(|first| headers.keys().nth(first))
        && let Some(last) = headers.keys().last().cloned()
    {
        if unwanted(&last) {
            headers.remove(last);
        } else if last == VIA {
            headers.remove(gap.clone());
            first = headers.keys().position(&unwanted);
        } else if let Entry::Occupied(entry) = headers.entry(last) {
            let (name, values) = entry.remove_entry_mult();
            let start = kept.len();
            kept.extend(values.map(|value| (name.clone(), value)));
            kept[start..].reverse();
        }
    }
    for (name, value) in kept.into_iter().rev() {
        headers.append(name, value);
    }
}

/// Adds an item to the end of a list field, on one line: many servers read only the first.
pub fn extend_list(headers: &mut HeaderMap, name: HeaderName, item: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(item)),
        Entry::Occupied(mut entry) => {
            let parts: Vec<&[u8]> = entry.iter().chain([&item]).map(|v| v.as_bytes()).collect();
            let joined = HeaderValue::from_bytes(&parts.join(&b", "[..])).unwrap_or(item);
            entry.insert(joined);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_any_fields_keeps_the_order_of_the_rest() {
        let names = ["a", "b", "b", "c", "d", "e"];
        for (via_at, removed) in (0..=names.len()).flat_map(|at| (0..32).map(move |set| (at, set)))
        {
            let mut lines: Vec<(&str, usize)> = names.into_iter().zip(0..).collect();
            lines.insert(via_at, ("via", 9));
            let mut headers = HeaderMap::new();
            for (name, value) in &lines {
                headers.append(*name, (*value).into());
            }
            let is_removed =
                |name: &str| name != "via" && removed & 1 << (name.as_bytes()[0] - b'a') != 0;
            remove(&mut headers, |name| is_removed(name.as_str()));
            assert_eq!(headers[VIA], "9");
            let left = headers.iter().filter(|(name, _)| *name != VIA);
            let left =
                left.map(|(name, value)| (name.as_str(), value.to_str().unwrap().parse().unwrap()));
            lines.retain(|(name, _)| *name != "via" && !is_removed(name));
            assert_eq!(left.collect::<Vec<_>>(), lines);
        }
    }
}
