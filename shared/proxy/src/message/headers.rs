//! Reading and editing the headers of a head.

use std::cell::RefCell;

use http::header::{AsHeaderName, Entry, VIA};
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use fareway_formats::wire::is_replica_header;

/// The headers that a spare map has room for, and how many such maps a thread keeps.
const SPARE_HEADERS: std::ops::RangeInclusive<usize> = 16..=48;
const MAX_SPARES: usize = 64;

thread_local! {
    static SPARES: RefCell<Vec<HeaderMap>> = const { RefCell::new(Vec::new()) };
}

/// An empty map, for an attempt's headers. It is one that an earlier request has finished with.
pub(crate) fn spare() -> HeaderMap {
    let spare = SPARES.with_borrow_mut(Vec::pop);
    spare.unwrap_or_else(|| HeaderMap::with_capacity(*SPARE_HEADERS.start()))
}

/// Keeps a map's memory for [`spare`].
pub(crate) fn recycle(mut headers: HeaderMap) {
    headers.clear();
    // A thread that is ending may have dropped its spares already.
    let _ = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.len() < MAX_SPARES && SPARE_HEADERS.contains(&headers.capacity()) {
            spares.push(headers);
        }
    });
}

/// Whether a header is there. Comparing the dozen names of a head is quicker than hashing a long one.
#[inline]
pub fn has(headers: &HeaderMap, name: HeaderName) -> bool {
    headers.keys().any(|key| *key == name)
}

/// The comma-separated items of every line of a header, trimmed.
pub fn items(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|item| !item.is_empty())
}

/// Whether a list header holds `token`, in any case.
pub fn has_token(headers: &HeaderMap, name: impl AsHeaderName, token: &str) -> bool {
    items(headers, name).any(|item| item.eq_ignore_ascii_case(token))
}

/// Removes the headers that `unwanted` names, and keeps the order of the others. Only those that agents
/// add may move.
pub fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let doomed: SmallVec<[bool; 32]> = headers.keys().map(unwanted).collect();
    let Some(first) = doomed.iter().position(|is_doomed| *is_doomed) else { return };
    let may_move = |name: &HeaderName| name == VIA || is_replica_header(name);
    // A map fills a gap with its last header, which seldom keeps the order.
    if !doomed[first + 1..].contains(&true)
        && (first + 1 == doomed.len() || headers.keys().last().is_some_and(may_move))
    {
        headers.keys().nth(first).cloned().and_then(|name| headers.remove(name));
        return;
    }
    let mut kept = SmallVec::<[(HeaderName, HeaderValue); 16]>::new();
    let mut doomed = doomed.iter();
    let mut is_kept = false;
    for (name, value) in headers.drain() {
        // A header's further values come without its name.
        if name.is_some() {
            is_kept = doomed.next() == Some(&false);
        }
        if is_kept && let Some(name) = name.or_else(|| Some(kept.last()?.0.clone())) {
            kept.push((name, value));
        }
    }
    for (name, value) in kept.drain(..) {
        headers.append(name, value);
    }
}

/// Adds an item to the end of a list header, on one line: many servers read only the first.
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
    fn removing_any_headers_keeps_the_order_of_the_rest() {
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
