//! User names and passwords in URLs.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use percent_encoding::percent_decode_str;

/// `url` without its `user:password@`, and the header value that gives them by Basic authentication.
pub fn take_password(url: &str) -> (String, Option<HeaderValue>) {
    let (url, written) = split_password(url);
    (url, written.and_then(basic))
}

/// `url` without its `user:password@`, and those two as they were written.
pub fn split_password(url: &str) -> (String, Option<&str>) {
    let Some((scheme, rest)) = url.split_once("://") else { return (url.into(), None) };
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    let Some((written, _)) = authority.rsplit_once('@') else { return (url.into(), None) };
    (format!("{scheme}://{}", &rest[written.len() + 1..]), Some(written))
}

/// The header value for `user:password` as a URL has it; `None` if that is empty.
pub fn basic(written: &str) -> Option<HeaderValue> {
    let mut pair: Vec<u8> = percent_decode_str(written).collect();
    if !pair.contains(&b':') {
        pair.push(b':');
    }
    let mut header =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()?;
    header.set_sensitive(true);
    (!written.is_empty()).then_some(header)
}

/// `text` with the credentials of each URL in it replaced by `***`. It is for showing what a user
/// wrote, so it also hides those of a URL that is not valid, and errs towards hiding too much.
pub fn hide_passwords(text: &str) -> String {
    let hide = |(number, part): (usize, &str)| {
        // In a list, an item that opens with `@` names a file.
        let ends_secret = |at: &usize| {
            let before = part[..*at].trim_end();
            !(before.ends_with(',') || number == 0 && before.ends_with('='))
        };
        let Some(at) = part.rmatch_indices('@').map(|(at, _)| at).find(ends_secret) else {
            return part.to_owned();
        };
        let before = &part[..at];
        let is_secret = before.contains(':') || number > 0 && !before.contains('/');
        if is_secret { format!("***{}", &part[at..]) } else { part.to_owned() }
    };
    text.split("://").enumerate().map(hide).collect::<Vec<_>>().join("://")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_becomes_a_header() {
        let (url, header) = take_password("http://ann:p%40ss@m.test/a@b");
        assert_eq!(url, "http://m.test/a@b");
        assert_eq!(header.unwrap(), format!("Basic {}", BASE64_STANDARD.encode("ann:p@ss")));
        assert_eq!(take_password("http://m.test/a@b"), ("http://m.test/a@b".into(), None));
    }

    #[test]
    fn every_password_is_hidden_and_file_names_are_not() {
        for (written, shown) in [
            ("a=http://u:s@b,@list,https://u:t/,x@c/d", "a=http://***@b,@list,https://***@c/d"),
            ("a:81=@http://u:s@b/list", "a:81=@http://***@b/list"),
            ("a=http://token@b", "a=http://***@b"),
            ("a=http://u:c2U=@b", "a=http://***@b"),
            ("u:s@proxy:3128", "***@proxy:3128"),
            ("a=http://b:81, @list", "a=http://b:81, @list"),
        ] {
            assert_eq!(hide_passwords(written), shown);
        }
    }
}
