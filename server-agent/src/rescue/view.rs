//! Rescue, as the status routes show it. Rates are bytes a second.

use fareway_formats::address::BaseUrl;
use serde::Serialize;

use super::community::Community;
use super::control::State;

#[derive(Serialize)]
pub(crate) struct View {
    pub(crate) state: State,
    pub(crate) free: f64,
    pub(crate) candidates: usize,
    /// The part of the cap up to which requests are served at home.
    pub(crate) threshold: f64,
    pub(crate) rescuers: Vec<Party>,
    pub(crate) origins: Vec<Party>,
    pub(crate) cache_memory_bytes: u64,
    pub(crate) cache_disk_bytes: u64,
}

#[derive(Serialize)]
pub(crate) struct Party {
    pub(crate) url: BaseUrl,
    pub(crate) alias: Option<BaseUrl>,
    pub(crate) allowance: f64,
    pub(crate) served: f64,
}

impl Community {
    pub(crate) fn view(&self) -> View {
        let control = self.control.lock();
        let aliases = self.rescuer.aliases.load();
        let (memory, disk) = self.rescuer.cache.used();
        let rescuers = control.origin.rescuers.values().map(|rescuer| Party {
            url: rescuer.url.clone(),
            alias: Some(rescuer.grant.alias.clone()),
            allowance: rescuer.grant.allowance,
            served: rescuer.served,
        });
        let origins = control.rescuer.guests.iter().map(|(id, guest)| Party {
            url: guest.origin.clone(),
            alias: aliases
                .0
                .iter()
                .find(|alias| alias.quota.lock().id == Some(*id))
                .map(|alias| alias.url.clone()),
            allowance: guest.allowance,
            served: guest.served,
        });
        View {
            state: control.state(),
            free: control.free(),
            candidates: control.origin.candidates.len(),
            threshold: control.origin.threshold,
            rescuers: rescuers.collect(),
            origins: origins.collect(),
            cache_memory_bytes: memory,
            cache_disk_bytes: disk,
        }
    }
}
