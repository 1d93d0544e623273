//! What is wrong with something that the user wrote.

use crate::address::AddressError;
use crate::text::TextError;

/// A complaint about a setting's value, or about a file that it names. It is only ever shown, after
/// the name of what it is about: "must be a number from 0 to 1".
#[derive(Clone, Debug, PartialEq, Hash, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl From<String> for Invalid {
    fn from(complaint: String) -> Self {
        Self(complaint)
    }
}

impl From<&str> for Invalid {
    fn from(complaint: &str) -> Self {
        Self(complaint.into())
    }
}

impl From<AddressError> for Invalid {
    fn from(error: AddressError) -> Self {
        Self(error.to_string())
    }
}

impl From<TextError> for Invalid {
    fn from(error: TextError) -> Self {
        Self(error.to_string())
    }
}
