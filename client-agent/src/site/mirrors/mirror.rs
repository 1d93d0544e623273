//! One mirror, as a list describes it.

use fareway_formats::address::{BaseUrl, Scope};
use http::HeaderValue;

use crate::repository::names::file_name;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Mirror {
    pub(crate) url: BaseUrl,
    /// The user name and password from its URL.
    pub(crate) authorization: Option<HeaderValue>,
    /// It serves only when those with a lower number cannot.
    pub(crate) priority: u16,
    /// The `key:value` notes of apt's that limit it to part of the archive.
    pub(crate) limits: Vec<(String, String)>,
    /// If it arranges its files otherwise than the site does: the site's path and its own, each
    /// with pacman's `$repo` and `$arch`.
    pub(crate) layout: Option<(String, String)>,
    /// The least public address that it may be at.
    pub(crate) reach: Scope,
}

impl From<BaseUrl> for Mirror {
    fn from(url: BaseUrl) -> Self {
        let reach = Scope::Loopback;
        Self { url, authorization: None, priority: 0, limits: Vec::new(), layout: None, reach }
    }
}

impl Mirror {
    /// Whether its limits allow `path`. As in apt, a limit applies only to files that have such
    /// a property. A package's path does not show its suite, so `has_suite` says whether the client
    /// has read one of a name.
    pub(super) fn carries(&self, path: &str, has_suite: impl Fn(&str) -> Option<bool>) -> bool {
        self.limits.iter().all(|(key, _)| {
            let mut values =
                self.limits.iter().filter(|(own, _)| own == key).map(|(_, value)| value);
            match key.as_str() {
                "suite" | "codename" if property(path, "type") == Some("deb") => {
                    values.any(|name| has_suite(name) != Some(false))
                }
                _ => property(path, key).is_none_or(|own| values.any(|value| value == own)),
            }
        })
    }

    /// Where it has what the site has at `rest`, if that is elsewhere.
    pub(crate) fn rearranged(&self, rest: &str) -> Option<String> {
        let (site, own) = self.layout.as_ref()?;
        let mut segments = rest.strip_prefix('/')?.split('/');
        let mut path = own.clone();
        for part in site.split('/') {
            match segments.next()? {
                value if part.starts_with('$') => path = path.replace(part, value),
                value => (value == part).then_some(())?,
            }
        }
        Some(format!("/{path}/{}", segments.collect::<Vec<_>>().join("/")))
    }
}

/// A property of the file at `path` in an apt archive, where the path shows it.
fn property<'a>(path: &'a str, key: &str) -> Option<&'a str> {
    let name = file_name(path);
    let index = path.split_once("/dists/").map(|(_, rest)| rest);
    let package = name.strip_suffix(".deb").or(name.strip_suffix(".udeb"));
    let stem = |prefix| name.strip_prefix(prefix)?.split('.').next();
    match (key, index) {
        ("type", Some(_)) => Some("index"),
        ("type", None) => package.map(|_| "deb"),
        ("arch", Some(index)) if index.contains("/source/") => Some("source"),
        ("arch", Some(index)) => {
            index.split('/').find_map(|part| part.strip_prefix("binary-")).or(stem("Contents-"))
        }
        ("arch", None) => Some(package?.rsplit_once('_')?.1),
        ("release", Some(index)) => index.split('/').next(),
        ("component", Some(index)) => index.rsplit_once('/')?.0.split('/').nth(1),
        ("component", None) => path.split_once("/pool/")?.1.split('/').next(),
        ("lang", _) => stem("Translation-"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mirror() -> Mirror {
        "http://m.test".parse::<BaseUrl>().unwrap().into()
    }

    #[test]
    fn a_limit_applies_to_the_files_that_show_its_property() {
        let limits = ["amd64", "all"].map(|arch| ("arch".into(), arch.into())).into();
        let mirror = Mirror { limits, ..mirror() };
        for (path, is_carried) in [
            ("/dists/stable/InRelease", true),
            ("/dists/stable/main/binary-amd64/by-hash/SHA256/00", true),
            ("/dists/stable/main/binary-arm64/Packages.xz", false),
            ("/pool/main/h/hello_1_all.deb", true),
            ("/pool/main/h/hello_1_arm64.deb", false),
        ] {
            assert_eq!(mirror.carries(path, |_| None), is_carried, "{path}");
        }
    }

    #[test]
    fn a_codename_limits_packages_and_not_indexes() {
        let mirror = Mirror { limits: vec![("codename".into(), "sid".into())], ..mirror() };
        assert!(mirror.carries("/dists/stable/InRelease", |_| Some(false)));
        let carries = |is_read| mirror.carries("/pool/main/h/hello_1_all.deb", |_| is_read);
        assert_eq!([Some(true), Some(false), None].map(carries), [true, false, true]);
    }

    #[test]
    fn a_path_is_rearranged_for_a_mirror_with_its_own_layout() {
        let layout = Some(("$repo/os/$arch".into(), "arch-$arch/$repo".into()));
        let mirror = Mirror { layout, ..mirror() };
        assert_eq!(
            mirror.rearranged("/core/os/x86_64/core.db").unwrap(),
            "/arch-x86_64/core/core.db"
        );
        assert_eq!(mirror.rearranged("/lastsync"), None);
    }
}
