//! What routing and prices must achieve, in virtual time.

mod prices;
mod routing;
