//! What Fareway reads and writes: addresses, the agents' headers, the well-known document, text and
//! quantities.
#![doc(hidden)]
#![warn(missing_docs)]

pub mod address;
mod invalid;
pub mod text;
pub mod units;
pub mod well_known;
pub mod wire;

pub use invalid::Invalid;
