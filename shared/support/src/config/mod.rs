//! Settings. Each is declared once and can then come from a flag, a `FAREWAY_*` variable or a
//! TOML file, in that order of precedence. Every bad value is reported, with its place.

mod file;
pub mod parse;
mod raw;
mod sources;
mod spec;

pub use clap::Arg;
pub use fareway_formats::Invalid;
pub use raw::Raw;
pub use sources::Sources;
pub use spec::{Spec, many, one, optional, switch};

/// A group of settings; implemented by [`settings!`](crate::settings).
pub trait Settings: Sized {
    /// The command-line flags of the group.
    fn flags() -> Vec<Arg>;
    /// Reads every setting. `None` means that `sources` now holds at least one problem.
    fn load(sources: &mut Sources) -> Option<Self>;
}

/// Declares a struct of settings. A field's name gives its flag, key and variable, its doc
/// comment gives its help, and its [`Spec`] says how it is read.
#[macro_export]
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $( $(#[doc = $help:literal])+ $field:ident: $type:ty = $spec:expr, )+
        }
    ) => {
        $(#[$attribute])*
        $visibility struct $name {
            $( $(#[doc = $help])+ $visibility $field: $type, )+
        }

        impl $crate::config::Settings for $name {
            fn flags() -> Vec<$crate::config::Arg> {
                vec![$({
                    let spec: $crate::config::Spec<$type> = $spec;
                    spec.flag(stringify!($field), concat!($($help),+))
                }),+]
            }

            fn load(sources: &mut $crate::config::Sources) -> Option<Self> {
                $( let $field: Option<$type> = $spec.load(stringify!($field), sources); )+
                Some(Self { $( $field: $field?, )+ })
            }
        }
    };
}
