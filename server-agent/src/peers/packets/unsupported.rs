//! Stands in for packet hand-off on systems other than Linux, where the settings refuse it.

use std::io;
use std::sync::Arc;

use crate::agent::Agent;
use crate::settings::Settings;

pub(crate) fn prepare_listener(_: &socket2::Socket, _: &str) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) enum Handoff {}

impl Handoff {
    pub(crate) fn start(_: &Arc<Agent>, _: &Settings, _: u16) -> io::Result<Option<Self>> {
        Ok(None)
    }

    pub(crate) async fn drained(&self) {}
}
