//! The kinds of setting: one value, an optional one, a list, a switch.

use clap::{Arg, ArgAction};

use super::Invalid;
use super::raw::Raw;
use super::sources::{Sources, variable};

type Build<T> = Box<dyn Fn(&str, &[Raw], &mut Sources) -> Option<T>>;

/// How one setting is written and read.
pub struct Spec<T> {
    /// The placeholder in `--help`; a switch has none.
    value_name: Option<&'static str>,
    default: Option<&'static str>,
    repeatable: bool,
    build: Build<T>,
}

/// A setting that always has a value.
pub fn one<T: 'static>(
    value_name: &'static str,
    default: &'static str,
    parse: impl Fn(&Raw) -> Result<T, Invalid> + 'static,
) -> Spec<T> {
    Spec {
        value_name: Some(value_name),
        default: Some(default),
        repeatable: false,
        build: Box::new(move |name, values, sources| sources.parse(name, values.last()?, &parse)),
    }
}

/// A setting that may be absent.
pub fn optional<T: 'static>(
    value_name: &'static str,
    parse: impl Fn(&Raw) -> Result<T, Invalid> + 'static,
) -> Spec<Option<T>> {
    Spec {
        value_name: Some(value_name),
        default: None,
        repeatable: false,
        build: Box::new(move |name, values, sources| match values.last() {
            Some(value) => sources.parse(name, value, &parse).map(Some),
            None => Some(None),
        }),
    }
}

/// A setting that may be given any number of times.
pub fn many<T: 'static>(
    value_name: &'static str,
    parse: impl Fn(&Raw) -> Result<T, Invalid> + 'static,
) -> Spec<Vec<T>> {
    Spec {
        value_name: Some(value_name),
        default: None,
        repeatable: true,
        build: Box::new(move |name, values, sources| {
            // Collected first, so that one bad value does not hide the next.
            let parsed: Vec<_> = values.iter().map(|v| sources.parse(name, v, &parse)).collect();
            parsed.into_iter().collect()
        }),
    }
}

/// A setting that is off unless named.
pub fn switch() -> Spec<bool> {
    Spec { value_name: None, ..one("", "false", super::parse::boolean) }
}

impl<T> Spec<T> {
    /// The command-line flag. Values stay text here, so that all sources share one parser.
    pub fn flag(&self, field: &str, help: &str) -> Arg {
        let name = field.replace('_', "-");
        let mut help = help.trim().to_owned();
        if self.repeatable {
            help += " Repeatable.";
        }
        if let (Some(default), Some(_)) = (self.default, self.value_name) {
            help += &format!(" [default: {default}]");
        }
        help += &format!(" [env: {}]", variable(&name));
        let flag = Arg::new(&name).long(&name).help(help).global(true).action(ArgAction::Append);
        let flag = match name.as_bytes() {
            [letter] => flag.short(char::from(*letter)),
            _ => flag,
        };
        match self.value_name {
            Some(value_name) => flag.value_name(value_name).allow_negative_numbers(true),
            None => flag.num_args(0).default_missing_value("true"),
        }
    }

    /// Reads the setting from the source of highest precedence that has it.
    pub fn load(&self, field: &str, sources: &mut Sources) -> Option<T> {
        let name = field.replace('_', "-");
        let values = sources.values(&name, self.repeatable, self.default);
        (self.build)(&name, &values, sources)
    }
}
