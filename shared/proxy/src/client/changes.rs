//! How one attempt's headers differ from its exchange's.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use crate::headers;

/// A request's headers with changes. They are copied only if one is removed, which is rare.
pub struct Changes<'a> {
    headers: Cow<'a, HeaderMap>,
    set: SmallVec<[(HeaderName, HeaderValue); 4]>,
}

impl<'a> Changes<'a> {
    pub(super) fn to(headers: &'a HeaderMap) -> Self {
        Self { headers: Cow::Borrowed(headers), set: SmallVec::new() }
    }

    /// Gives a header this one value, in its old place if it has one.
    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        match self.set.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value,
            None => self.set.push((name, value)),
        }
    }

    /// Removes the headers that `unwanted` names.
    pub fn remove(&mut self, unwanted: impl Fn(&HeaderName) -> bool) {
        self.set.retain(|(name, _)| !unwanted(name));
        if self.headers.keys().any(&unwanted) {
            headers::remove(self.headers.to_mut(), unwanted);
        }
    }

    pub(super) fn has(&self, name: HeaderName) -> bool {
        self.set.iter().any(|(known, _)| *known == name) || headers::has(&self.headers, name)
    }

    pub(super) fn to_map(&self) -> HeaderMap {
        let mut map = headers::spare();
        let mut visit =
            |name: &HeaderName, value: &HeaderValue| _ = map.append(name, value.clone());
        let mut unvisited: SmallVec<[_; 4]> = self.set.iter().map(Some).collect();
        for (name, value) in &*self.headers {
            match self.set.iter().position(|(known, _)| known == name) {
                Some(at) => unvisited[at].take().into_iter().for_each(|(_, new)| visit(name, new)),
                None => visit(name, value),
            }
        }
        unvisited.into_iter().flatten().for_each(|(name, value)| visit(name, value));
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_that_is_set_keeps_its_place_and_has_one_line() {
        let line = |name, value| (HeaderName::from_static(name), HeaderValue::from_static(value));
        let headers = HeaderMap::from_iter(["a", "b", "b", "c", "d", "d"].map(|n| line(n, "old")));
        let mut changes = Changes::to(&headers);
        for (name, value) in [line("e", "1"), line("b", "2"), line("c", "3"), line("e", "4")] {
            changes.set(name, value);
        }
        changes.remove(|name| name == "c");
        let map = changes.to_map();
        let lines: Vec<_> =
            map.iter().map(|(name, v)| format!("{name}={}", v.to_str().unwrap())).collect();
        assert_eq!(lines, ["a=old", "b=2", "d=old", "d=old", "e=4"]);
    }
}
