//! The `status` subcommand: whether a running program works, where its traffic goes, and why.
//!
//! The summary is made from `/status.json`, which may be that of another release. So a key that the first
//! release lacked is optional, and one that is not known is passed over.

use serde::Deserialize;

use super::Program;
use super::failure::Failure;
use super::output::print;
use super::summary::Summary;
use fareway_formats::address::BaseUrl;
use fareway_proxy::{Connector, Destination, Upstreams};

const MAX_BYTES: usize = 256 << 20;

/// What every program says of itself.
#[derive(Deserialize)]
struct Identity {
    program: String,
    version: String,
    trouble: Option<String>,
}

/// Prints the status of the program that runs with these `settings`.
pub(super) async fn run<P: Program>(settings: &P) -> Result<(), Failure> {
    let to =
        Destination::anywhere(BaseUrl::of_listener(settings.status_address()).origin().clone());
    let fetched = Upstreams::new(Connector::default()).get(&to, "/status.json", MAX_BYTES).await;
    let json = fetched.map_err(|error| {
        Failure::Runtime(format!(
            "{error}; is the program running? Give status the same --listen, --admin or --config"
        ))
    })?;
    let url = to.origin.to_string();
    let Identity { program, version, trouble } = serde_json::from_slice(&json)
        .map_err(|_| Failure::Runtime(format!("{url} is not a Fareway program")))?;
    let mut summary = Summary::default();
    if program == P::NAME {
        let unreadable =
            |error| Failure::Runtime(format!("{url}/status.json cannot be read: {error}"));
        P::summarise(&json, &url, &mut summary).map_err(unreadable)?;
    } else {
        summary.line(format!("For the details, run {program} status."));
    }
    print(&summary.finish(&format!("{program} {version}"), trouble.as_deref(), &url));
    Ok(())
}
