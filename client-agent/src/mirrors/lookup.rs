//! Follows the addresses of the names that a site lists as `dns:URL`.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_proxy::resolve;
use fareway_proxy::tasks;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::site::Site;

/// How often a name is looked up while its site is in use, and otherwise. The system's resolver
/// gives no time to live, and any cache that it has keeps to that by itself.
const PERIOD: Duration = Duration::from_secs(2);
const IDLE_PERIOD: Duration = Duration::from_secs(30);
/// How long a name's addresses outlast its last good look-up. After that they may be somebody else's.
const MAX_STALE: Duration = Duration::from_secs(120);
/// How recent a use must be.
const IN_USE: Duration = Duration::from_secs(60);

/// Starts to follow each of the site's names, for as long as the directory has the site.
pub(super) fn start(site: &Arc<Site>) {
    for dns_name in site.dns_names() {
        tasks::spawn("look-ups", (Arc::downgrade(site), dns_name), |(site, dns_name)| {
            Box::pin(follow(site, dns_name))
        });
    }
}

async fn follow(site: &Weak<Site>, dns_name: &BaseUrl) {
    let mut last_outcome = None;
    let (mut next_if_idle, mut last_found) = (Instant::now(), None);
    while let Some(last_used) = site.upgrade().map(|site| site.last_used()) {
        if last_used.elapsed() < IN_USE || Instant::now() >= next_if_idle {
            next_if_idle = Instant::now() + IDLE_PERIOD;
            // An error is kept as text, so that the same one is logged only once.
            let outcome = look_up(dns_name).await.map_err(|error| error.to_string());
            let name = dns_name.origin().host();
            if let Some(site) = site.upgrade() {
                let had = last_found.is_some();
                last_found = outcome.is_ok().then(Instant::now).or(last_found);
                if last_found.take_if(|at| at.elapsed() > MAX_STALE).is_some() {
                    site.set_addresses(dns_name, Vec::new());
                }
                let meanwhile = if had { "; its addresses are kept for two minutes" } else { "" };
                let warning = |cause| format!("cannot look up {name}{meanwhile}: {cause}");
                site.set_warning(dns_name, outcome.as_ref().err().map(warning));
            }
            match (&outcome, site.upgrade()) {
                _ if last_outcome.as_ref() == Some(&outcome) => {}
                (Ok(addresses), Some(site)) => {
                    site.set_addresses(dns_name, addresses.iter().copied().collect());
                    info!(site = %site.name, name, addresses = addresses.len(), "looked up a name");
                }
                (Err(cause), Some(site)) => {
                    warn!(site = %site.name, name, "cannot look up a name, so any addresses that it had stay in use for two minutes: {cause}");
                }
                (_, None) => {}
            }
            last_outcome = Some(outcome);
        }
        sleep(PERIOD).await;
    }
}

/// The addresses as a set, since servers rotate their order.
async fn look_up(dns_name: &BaseUrl) -> io::Result<BTreeSet<IpAddr>> {
    let found = resolve(dns_name.origin()).await?.into_iter();
    let addresses: BTreeSet<IpAddr> = found.map(|address| address.ip()).collect();
    if addresses.is_empty() { Err(io::Error::other("it has no address")) } else { Ok(addresses) }
}
