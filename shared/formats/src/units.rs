//! Quantities as people write them: `250ms`, `500kB/s`, `10Mbit/s`, `64MiB`.

use std::time::Duration;

/// Parses a duration. The unit is required.
pub fn duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok()
}

/// Parses an amount of data into bytes. `b` alone is refused: it could mean bits or bytes.
pub fn size(text: &str) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
    let (prefix, bytes) = match unit.strip_suffix("bit") {
        Some(prefix) => (prefix, 0.125),
        None => (unit.strip_suffix('B')?, 1.0),
    };
    let scale = match prefix {
        "" => 1.0,
        "k" | "K" => 1e3,
        "M" => 1e6,
        "G" => 1e9,
        "T" => 1e12,
        "Ki" => 1024.0,
        "Mi" => 1024f64.powi(2),
        "Gi" => 1024f64.powi(3),
        _ => return None,
    };
    let amount = number.trim().parse::<f64>().ok()? * scale * bytes;
    (amount.is_finite() && amount >= 0.0).then_some(amount)
}

/// Parses a data rate into bytes a second.
pub fn rate(text: &str) -> Option<f64> {
    match text.strip_suffix("bps") {
        Some(rest) => size(&format!("{rest}bit")),
        None => size(text.strip_suffix("/s")?),
    }
}

/// Writes bytes with a decimal prefix, such as `1.5 MB`.
pub fn show_size(bytes: f64) -> String {
    match bytes {
        1e9.. => format!("{:.1} GB", bytes / 1e9),
        1e6.. => format!("{:.1} MB", bytes / 1e6),
        1e3.. => format!("{:.1} kB", bytes / 1e3),
        _ => format!("{bytes:.0} B"),
    }
}

/// Writes bytes a second, such as `1.5 MB/s`.
pub fn show_rate(bytes: f64) -> String {
    format!("{}/s", show_size(bytes))
}

/// Writes seconds in the unit that suits them, such as `2.5 ms` or `3 min`.
pub fn show_time(seconds: f64) -> String {
    match seconds {
        172_800.0.. => format!("{:.0} days", seconds / 86_400.0),
        7200.0.. => format!("{:.0} h", seconds / 3600.0),
        120.0.. => format!("{:.0} min", seconds / 60.0),
        10.0.. => format!("{seconds:.0} s"),
        1.0.. => format!("{seconds:.1} s"),
        0.01.. => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{:.1} ms", seconds * 1e3),
    }
}

/// Writes how long ago something was, such as `3 s ago`.
pub fn show_age(seconds: f64) -> String {
    if seconds < 10.0 { format!("{seconds:.0} s ago") } else { show_time(seconds) + " ago" }
}

/// Writes a whole number in groups of three digits, such as `12,000`.
pub fn show_number(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", show_number(number / 1000), number % 1000),
    }
}

/// Writes this many of a `noun` whose plural ends in `s`, such as `1 site` or `2 sites`.
pub fn show_count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", show_number(number), if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_tell_bits_from_bytes() {
        assert_eq!(rate("500kB/s"), Some(500_000.0));
        assert_eq!(rate("10Mbit/s"), Some(1_250_000.0));
        assert_eq!(rate("8 Mbps"), Some(1_000_000.0));
        assert_eq!(rate("1.5KiB/s"), Some(1536.0));
        for unclear in ["500", "5Mb/s", "5MB", "-1kB/s", "1,5MB/s", "MB/s", "é/s"] {
            assert_eq!(rate(unclear), None, "{unclear}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(duration("1.5s"), Some(Duration::from_millis(1500)));
        assert_eq!(duration("250"), None);
    }
}
