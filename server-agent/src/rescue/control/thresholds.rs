//! The load levels at which the control acts.

use fareway_support::config::{Invalid, Raw, parse};

/// Each name, with the percentages that it may be. The ranges are DotSlash's, and keep the levels
/// in order.
const RANGES: [(&str, u8, u8); 4] =
    [("low", 1, 20), ("alert", 40, 60), ("high", 60, 80), ("cutoff", 80, 99)];

/// Parts of what the site can carry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Thresholds {
    /// Under this, rescuers are released.
    pub(super) low: f64,
    /// Past this, help is called, so that it is in place before it is needed.
    pub(super) alert: f64,
    /// Past this, clients are sent to rescuers.
    pub(in crate::rescue) high: f64,
    /// Once every rescuer is past this part of its allowance, another is called.
    pub(super) cutoff: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { low: 0.10, alert: 0.50, high: 0.75, cutoff: 0.90 }
    }
}

impl Thresholds {
    /// Parses `alert=40,high=60`. Those that are not named keep their defaults.
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        let Self { low, alert, high, cutoff } = Self::default();
        let mut levels = [low, alert, high, cutoff];
        for part in raw.split(',').map(str::trim) {
            let (name, percent) = part.split_once('=').unwrap_or((part, ""));
            let names = || RANGES.iter().map(|(name, ..)| *name);
            let index = names().position(|known| known == name);
            let index =
                index.ok_or_else(|| format!("{name:?} {}", parse::not_one_of(name, names())))?;
            let (_, least, most) = RANGES[index];
            let percent = parse::number(least..=most)(&percent.trim_end_matches('%').into())
                .map_err(|cause| format!("{name} {cause}"))?;
            levels[index] = f64::from(percent) / 100.0;
        }
        let [low, alert, high, cutoff] = levels;
        Ok(Self { low, alert, high, cutoff })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn named_levels_replace_the_defaults_within_their_ranges() {
        let parse = |text: &str| Thresholds::from_setting(&text.into());
        let expected = Thresholds { alert: 0.4, high: 0.6, ..Thresholds::default() };
        assert_eq!(parse("high=60%, alert=40"), Ok(expected));
        for (text, cause) in [("alert=70", "60"), ("alert", "alert"), ("hihg=70", "high")] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
