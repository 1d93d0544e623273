//! What is known to be wrong with a site or a replica, besides what the router has seen.

use fareway_formats::address::BaseUrl;
use fareway_proxy::TlsFault;
use fareway_routing::stable_hash;

use super::{Replica, Site, Source, State};

/// Above the priority of any mirror.
const UNHEALTHY_RANK: u32 = 1 << 16;

/// Each is by the URL of a replica or of a `dns:` name. They are nearly always empty.
#[derive(Default)]
pub(super) struct Troubles {
    pub(super) tls: Vec<(BaseUrl, TlsFault)>,
    pub(super) unhealthy: Vec<(BaseUrl, String)>,
    warnings: Vec<(BaseUrl, String)>,
}

fn find<T: Clone>(all: &[(BaseUrl, T)], url: &BaseUrl) -> Option<T> {
    all.iter().find(|(at, _)| at == url).map(|(_, found)| found.clone())
}

pub(super) fn set<T>(all: &mut Vec<(BaseUrl, T)>, url: &BaseUrl, new: Option<T>) {
    all.retain(|(at, _)| at != url);
    all.extend(new.map(|new| (url.clone(), new)));
}

impl Site {
    /// Why the last handshake that failed with the replica at `url` did, if for a certificate.
    pub(crate) fn tls_fault(&self, url: &BaseUrl) -> Option<TlsFault> {
        find(&self.state.lock().troubles.tls, url)
    }

    /// Why the replica at `url` fails its health check, if it does.
    pub(crate) fn unhealthy(&self, url: &BaseUrl) -> Option<String> {
        find(&self.state.lock().troubles.unhealthy, url)
    }

    /// An unhealthy replica is used only when no healthy one can be.
    pub(crate) fn set_unhealthy(&self, url: &BaseUrl, cause: Option<String>) {
        let mut state = self.state.lock();
        if find(&state.troubles.unhealthy, url) != cause {
            set(&mut state.troubles.unhealthy, url, cause);
            state.router.set_cold(|replica| replica.url == *url);
            self.arrange(&mut state);
        }
    }

    /// Each reads after the site's name.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.state.lock().troubles.warnings.iter().map(|(_, text)| text.clone()).collect()
    }

    pub(crate) fn set_warning(&self, about: &BaseUrl, text: Option<String>) {
        set(&mut self.state.lock().troubles.warnings, about, text);
    }

    /// Tells the router what the options and the health checks say of each replica.
    pub(super) fn arrange(&self, State { router, tuning, troubles, .. }: &mut State) {
        let (options, zone) = (tuning.options.as_deref(), tuning.zone.as_deref());
        router.set_warm_up(options.map(|options| options.warm_up()).unwrap_or_default());
        router.set_places(|replica| {
            let has_keys = options.is_some_and(|options| options.affinity.is_some());
            let mark = if has_keys { stable_hash(replica.url.to_string().as_bytes()) } else { 0 };
            (mark, options.zip(zone).is_some_and(|(options, own)| options.is_outside(own, replica)))
        });
        if self.source == Source::Service {
            let is_down = |replica: &Replica| find(&troubles.unhealthy, &replica.url).is_some();
            router.set_ranks(|r| u32::from(r.priority()) + u32::from(is_down(r)) * UNHEALTHY_RANK);
        }
    }
}
