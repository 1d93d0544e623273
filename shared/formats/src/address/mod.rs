//! Names and addresses, in the one normal form that every part compares by.

mod error;
mod origin;
mod password;
mod scope;
mod url;

pub use error::AddressError;
pub use origin::Origin;
pub use password::basic;
pub use password::{hide_passwords, split_password, take_password};
pub use scope::{Scope, is_blocked_port};
pub use url::BaseUrl;
