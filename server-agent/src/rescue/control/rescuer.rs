//! The side that gives help: how much each origin gets, and the feedback that holds it to that.

use std::collections::BTreeMap;

use fareway_formats::address::BaseUrl;
use fareway_pricing::Price;

use super::{Action, CALM, Loads, Thresholds};
use crate::rescue::messages::{Rate, RescueId};

/// An origin that has sent nobody for this many intervals is let go.
const MAX_IDLE: u32 = 10 * CALM;
/// The least that is worth lending, as a part of the cap.
const MIN: f64 = 0.01;
/// How far past its allocation a guest may always go.
const OVERDRAFT: f64 = 1.2;
/// The rate of the iteration that prices client agents away from a full allocation.
const THETA: f64 = 0.5;

/// One of the origins that we help.
pub(in crate::rescue) struct GuestAllocation {
    pub(in crate::rescue) origin: BaseUrl,
    /// What is set aside for it, and how much it may redirect. The latter is less, since each
    /// redirected page brings requests for its parts.
    pub(in crate::rescue) allocated: f64,
    pub(in crate::rescue) allowance: f64,
    pub(in crate::rescue) served: f64,
    pub(in crate::rescue) price: Price,
    idle: u32,
}

pub(in crate::rescue) struct RescuerControl {
    cap: f64,
    thresholds: Thresholds,
    pub(in crate::rescue) guests: BTreeMap<RescueId, GuestAllocation>,
}

impl RescuerControl {
    pub(super) fn new(cap: f64, thresholds: Thresholds) -> Self {
        Self { cap, thresholds, guests: BTreeMap::new() }
    }

    pub(super) fn free(&self) -> f64 {
        let free = (1.0 - self.thresholds.alert) * self.cap
            - self.guests.values().map(|guest| guest.allocated).sum::<f64>();
        if free >= MIN * self.cap { free } else { 0.0 }
    }

    /// The most that is served for a guest. Client agents can come faster than an allocation
    /// grows, and are not sent back to their origin while capacity lies unused.
    pub(in crate::rescue) fn limit(&self, guest: &GuestAllocation) -> f64 {
        guest.allocated * OVERDRAFT + self.free() / self.guests.len() as f64
    }

    /// Returns the new guest's allowance.
    pub(super) fn admit(&mut self, id: RescueId, origin: &BaseUrl, wanted: f64) -> Option<f64> {
        let allocated = wanted.max(MIN * self.cap).min(self.free());
        let allowance = allocated * self.thresholds.cutoff;
        let price = Price::default();
        let guest = GuestAllocation {
            origin: origin.clone(),
            allocated,
            allowance,
            served: 0.0,
            price,
            idle: 0,
        };
        (!self.guests.contains_key(&id)).then(|| self.guests.entry(id).or_insert(guest).allowance)
    }

    pub(super) fn on_interval(&mut self, loads: &Loads) -> Vec<Action> {
        let cutoff = self.thresholds.cutoff;
        // An allocation grows when the origin would call another rescuer: its allowance is `cutoff`
        // of the allocation, and it calls at `cutoff` of that.
        let grow_from = cutoff * cutoff;
        let mut free = self.free();
        let mut actions = Vec::new();
        self.guests.retain(|&id, guest| {
            guest.served = loads.by_rescue.get(&id).copied().unwrap_or(0.0);
            guest.idle = if guest.served > 0.0 { 0 } else { guest.idle + 1 };
            // More from a rescuer whose cache is warm costs the origin less than a new one does.
            if guest.served >= grow_from * guest.allocated {
                let more = free.min(guest.allocated.max(guest.served));
                guest.allocated += more;
                free -= more;
            }
            let initial = guest.allocated * cutoff;
            if guest.served > guest.allocated {
                guest.allowance /= guest.served / guest.allocated;
            } else if guest.served < initial {
                guest.allowance = initial;
            }
            guest.price.step_above_one(guest.served / initial - 1.0, THETA);
            let to = guest.origin.clone();
            let stays = guest.idle <= MAX_IDLE;
            let rate = Rate { id, allowance: guest.allowance, served: guest.served };
            actions.push(if stays {
                Action::Rate { to, rate }
            } else {
                Action::Shutdown { to, id }
            });
            stays
        });
        actions
    }

    pub(super) fn shut_down(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.guests)
            .into_iter()
            .map(|(id, guest)| Action::Shutdown { to: guest.origin, id })
            .collect()
    }
}
