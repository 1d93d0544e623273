//! Parsers for the common kinds of value. Each error says what would have been allowed.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use super::{Invalid, Raw};
use fareway_formats::text;
use fareway_formats::units;

/// Any type whose own parser explains itself.
pub fn typed<T: FromStr<Err: Display>>(raw: &Raw) -> Result<T, Invalid> {
    raw.parse().map_err(|error: T::Err| error.to_string().into())
}

/// A number within `range`.
pub fn number<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&Raw) -> Result<T, Invalid> {
    move |raw| {
        let kind = if "0.5".parse::<T>().is_ok() { "number" } else { "whole number" };
        let value = raw.parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| {
            format!("must be a {kind} from {} to {}", range.start(), range.end()).into()
        })
    }
}

/// A duration from `least` to `most`, which are written as the user would write them.
pub fn duration(least: &str, most: &str) -> impl Fn(&Raw) -> Result<Duration, Invalid> {
    move |raw| {
        let allowed = units::duration(least)..=units::duration(most);
        units::duration(raw).filter(|value| allowed.contains(&Some(*value))).ok_or_else(|| {
            format!("must be a duration with its unit, from {least} to {most}").into()
        })
    }
}

/// A data rate, in bytes a second.
pub fn rate(raw: &Raw) -> Result<f64, Invalid> {
    units::rate(raw).filter(|rate| *rate >= 100.0).ok_or_else(|| {
        "must be a rate of at least 100B/s with its unit, such as 500kB/s or 10Mbit/s".into()
    })
}

/// An amount of data, in bytes.
pub fn size(raw: &Raw) -> Result<u64, Invalid> {
    let bytes = units::size(raw).map(|bytes| bytes as u64);
    bytes.ok_or_else(|| "must be a size with its unit, such as 64MB or 2GiB".into())
}

/// One of a fixed set of words.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&Raw) -> Result<T, Invalid> {
    move |raw| match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(raw)) {
        Some((_, value)) => Ok(*value),
        None => Err(not_one_of(raw, choices.iter().map(|(word, _)| *word)).into()),
    }
}

/// The complaint about a word that is not among `known`.
pub fn not_one_of<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.collect();
    format!("must be one of {}{}", known.join(", "), text::suggest(word, known.clone()))
}

/// `true` or `false`, or the forms usual in environment variables.
pub(crate) fn boolean(raw: &Raw) -> Result<bool, Invalid> {
    match raw.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("must be true or false".into()),
    }
}

/// An address to listen on.
pub fn address(raw: &Raw) -> Result<SocketAddr, Invalid> {
    raw.replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        "must be an IP address and a port from 0 to 65535, such as 127.0.0.1:8080 or [::]:8080"
            .into()
    })
}

/// An IP address or a network.
pub fn network(raw: &Raw) -> Result<IpNet, Invalid> {
    raw.parse()
        .or_else(|_| raw.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "must be an IP address or a network, such as 192.0.2.0/24".into())
}

/// The path of a file or directory, which need not exist yet.
pub fn path(raw: &Raw) -> Result<PathBuf, Invalid> {
    if raw.is_empty() { Err("must be a path".into()) } else { Ok(raw.path(raw)) }
}
